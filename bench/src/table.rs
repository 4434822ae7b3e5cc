//! Routing tables to measure with, and addresses inside them.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use fastrand::Rng;
use ipnet::Ipv6Net;

/// The size of the Internet's IPv6 table in May 2026.
pub const FULL: usize = 246_175;

/// The regional registries' blocks, as their first 16 bits.
const BLOCKS: [u16; 12] = [
    0x2001, 0x2400, 0x2408, 0x2600, 0x2604, 0x2800, 0x2804, 0x2a00, 0x2a04, 0x2a08, 0x2a0c, 0x2c0c,
];
/// The lengths of more specific routes, roughly as common as they are in that table.
const LENGTHS: [u8; 16] = [48, 48, 48, 48, 48, 48, 48, 48, 48, 44, 44, 40, 40, 36, 46, 47];

/// A sorted table shaped like the Internet's: allocations of /29 to /32, some with many more
/// specific routes in clusters, and half of all routes /48.
pub fn generate(count: usize) -> Vec<Ipv6Net> {
    let mut random = Rng::with_seed(1);
    let mut table = BTreeSet::new();
    let net = |top: u64, len: u8| Ipv6Net::new_assert((u128::from(top) << 80).into(), len).trunc();
    while table.len() < count {
        let allocation =
            (u64::from(BLOCKS[random.usize(..BLOCKS.len())]) << 16 | random.u64(..1 << 18)) << 16;
        table.insert(net(allocation, if random.u8(..5) == 0 { 29 } else { 32 }));
        // Half of the allocations have no more specific routes, and a few have thousands.
        let specifics =
            if random.bool() { 0 } else { (random.f64().powf(-1.1) as usize).min(3000) };
        let mut cluster = 0;
        for _ in 0..specifics.min(count - table.len()) {
            if random.u8(..6) == 0 {
                cluster = random.u64(..256) << 8;
            }
            table.insert(net(
                allocation | cluster | random.u64(..256),
                LENGTHS[random.usize(..LENGTHS.len())],
            ));
        }
    }
    table.into_iter().collect()
}

/// Moves a table one byte down, under fd00::/8, so that frames go only to the lab's own addresses.
pub fn into_lab(table: &[Ipv6Net]) -> Vec<Ipv6Net> {
    let moved = table.iter().map(|it| {
        Ipv6Net::new_assert(
            (0xfd << 120 | it.addr().to_bits() >> 8).into(),
            (it.prefix_len() + 8).min(128),
        )
    });
    moved.collect::<BTreeSet<Ipv6Net>>().into_iter().collect()
}

/// Addresses inside randomly picked prefixes. Uniformly random addresses would mostly miss, which
/// makes any table look fast.
pub fn addresses_in(table: &[Ipv6Net], count: usize) -> Vec<Ipv6Addr> {
    let mut random = Rng::with_seed(2);
    let inside = |_| {
        let prefix = table[random.usize(..table.len())];
        Ipv6Addr::from(prefix.addr().to_bits() | random.u128(..) & prefix.hostmask().to_bits())
    };
    (0..count).map(inside).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_generated_table_has_the_internets_shape_and_moves_into_the_lab() {
        let table = generate(50_000);
        let percent =
            |len| table.iter().filter(|it| it.prefix_len() == len).count() * 100 / table.len();
        assert!(
            table.len() == 50_000
                && (40..60).contains(&percent(48))
                && (5..20).contains(&percent(32))
        );
        let moved = into_lab(&table);
        assert!(
            moved.len() == 50_000
                && addresses_in(&moved, 1000).iter().all(|it| it.octets()[0] == 0xfd)
        );
    }
}
