//! The trie against prefix-trie, with generated tables and a real one.

use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnet::Ipv6Net;
use proptest::prelude::*;
use rbridge_fib::*;
use wire::NodeId;

#[path = "support/model.rs"]
mod model;
use model::{Model, edges, group};

fn table(routes: usize) -> Model {
    Model::new(Writer::on_heap(NodeId::new(1).unwrap(), Capacity { terminals: 1, routes }).unwrap())
}

fn net(bits: u128, len: u8) -> Ipv6Net {
    Ipv6Net::new(bits.into(), len).unwrap().trunc()
}

/// Checks single lookups, and batches with and without vector instructions.
#[track_caller]
fn check(table: &Model, addresses: &[Ipv6Addr]) {
    let mut reader = RouteReader::new(table.writer.fib());
    let octets: Vec<_> = addresses.iter().map(Ipv6Addr::octets).collect();
    let mut routes = vec![Route::NONE; octets.len()];
    reader.lookup_all(&octets, &mut routes);
    let mut portable = vec![Route::NONE; octets.len()];
    RouteReader::portable(table.writer.fib()).lookup_all(&octets, &mut portable);
    assert_eq!(routes, portable);
    for (address, route) in addresses.iter().zip(routes) {
        let expected = table.expected((*address).into());
        assert_eq!((route, reader.lookup(&address.octets())), (expected, expected), "{address}");
    }
}

fn used(table: &mut Model) -> usize {
    table.writer.trie().reclaim_now();
    table.writer.trie().usage().used_bytes
}

/// Prefixes of every length, so similar that they nest and share nodes at every depth.
fn prefix() -> impl Strategy<Value = Ipv6Net> {
    (any::<bool>(), prop::collection::vec(0..128u32, 0..3), 0..=128u8).prop_map(
        |(ones, flips, len)| {
            net(
                flips.iter().fold(if ones { u128::MAX } else { 0 }, |bits, flip| bits ^ 1 << flip),
                len,
            )
        },
    )
}

proptest! {
    #[test]
    fn equals_prefix_trie_under_random_inserts_and_removals(
        pool in prop::collection::vec(prefix(), 1..40),
        batches in prop::collection::vec(prop::collection::vec((any::<prop::sample::Index>(), 0..4u32), 1..6), 1..40),
    ) {
        let mut table = table(1000);
        let empty = used(&mut table);
        let addresses: Vec<_> = pool.iter().flat_map(|prefix| edges(*prefix)).collect();
        for batch in batches {
            table.change(batch.iter().map(|(index, number)| (*index.get(&pool), number.checked_sub(1).map(group)))).unwrap();
            table.writer.trie().reclaim_now();
            check(&table, &addresses);
        }
        for prefix in &pool {
            table.change([(*prefix, None)]).unwrap();
        }
        prop_assert_eq!(used(&mut table), empty);
    }
}

#[test]
fn the_real_table_and_its_updates_equal_prefix_trie_in_little_memory() {
    let Some((prefixes, updates)) = model::real_data() else { return };
    assert_eq!((prefixes.len(), updates.len()), (246_175, 500_000));
    let mut table = table(1_000_000);
    // Neighbours get different groups, which is the worst case for compression.
    table.add_all(&prefixes);
    let addresses: Vec<_> = prefixes.iter().flat_map(|prefix| edges(*prefix)).collect();
    check(&table, &addresses);
    let loaded = used(&mut table);

    for (number, (prefix, announced)) in (0..).zip(&updates) {
        table.change([(*prefix, announced.then(|| group(number)))]).unwrap();
        if number % 1000 == 0 {
            check(&table, &edges(*prefix));
            table.writer.trie().reclaim();
        }
    }
    check(&table, &addresses);
    check(&table, &updates.iter().flat_map(|(prefix, _)| edges(*prefix)).collect::<Vec<_>>());
    let churned = used(&mut table);
    println!("{loaded} bytes when loaded, {churned} after the updates");
    assert!(loaded.max(churned) <= 16_000_000);
}

#[test]
fn scattered_routes_of_every_length_fit_the_capacity() {
    let mut random = fastrand::Rng::with_seed(1);
    for lengths in [48..=48, 128..=128, 16..=128] {
        let prefixes: Vec<_> = (0..100_000)
            .map(|_| net(1 << 125 | random.u128(..) >> 3, random.u8(lengths.clone())))
            .collect();
        let mut table = table(prefixes.len());
        table.add_all(&prefixes);
        check(
            &table,
            &prefixes.iter().step_by(10).flat_map(|prefix| edges(*prefix)).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn a_batch_that_does_not_fit_changes_nothing() {
    let mut random = fastrand::Rng::with_seed(1);
    let prefixes: Vec<_> = (0..200_000).map(|_| net(random.u128(..), 64)).collect();
    let mut table = table(1);
    table.change(prefixes[..1000].iter().map(|prefix| (*prefix, Some(group(1))))).unwrap();
    let before = used(&mut table);
    let routes = table.routes.clone();

    assert_eq!(
        table.change(prefixes.iter().map(|prefix| (*prefix, Some(group(2))))),
        Err(TableFull)
    );
    table.routes = routes;
    assert_eq!(used(&mut table), before);
    check(&table, &prefixes.iter().map(Ipv6Net::addr).collect::<Vec<_>>());
}

/// Freed lines are reused at once by other prefixes, so a reader that strayed into one would
/// come back with a route that does not cover its address.
#[test]
fn readers_see_no_torn_or_freed_entry_and_churn_does_not_grow_memory() {
    let mut random = fastrand::Rng::with_seed(1);
    let pool: Vec<_> = (0..2000)
        .map(|_| net(random.u128(..) & 0x0303_0f0f_0101_0303_0101 << 48, random.u8(24..=80)))
        .collect();
    let own_group = |prefix: Ipv6Net| group((prefix.addr().to_bits() % 65_521) as u32);
    let mut table = table(4000);
    table.change([(net(0, 0), Some(own_group(net(0, 0))))]).unwrap();
    let fib = table.writer.fib().clone();
    let done = AtomicBool::new(false);
    let addresses: Vec<_> = pool.iter().map(|prefix| prefix.addr().octets()).collect();

    let sizes: Vec<usize> = std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let mut reader = RouteReader::new(&fib);
                let mut routes = vec![Route::NONE; addresses.len()];
                // The bound only matters if the writer has panicked.
                for _ in (0..2_000_000).take_while(|_| !done.load(Relaxed)) {
                    reader.lookup_all(&addresses, &mut routes);
                    for (address, route) in addresses.iter().zip(&routes) {
                        assert_eq!(
                            route.group(),
                            own_group(net(u128::from_be_bytes(*address), route.prefix_len()))
                        );
                    }
                }
            });
        }
        let round = |_| {
            for _ in 0..20_000 {
                let prefix = pool[random.usize(..pool.len())];
                table.change([(prefix, random.bool().then(|| own_group(prefix)))]).unwrap();
                table.writer.trie().reclaim();
            }
            used(&mut table)
        };
        let sizes = (0..10).map(round).collect();
        done.store(true, Relaxed);
        sizes
    });
    assert!(sizes[9] * 100 < sizes[0] * 105, "{sizes:?}");
}
