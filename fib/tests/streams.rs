//! The multicast table against a map.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use rbridge_fib::*;
use wire::NodeId;

#[test]
fn entries_come_and_go_in_a_crowded_table_and_the_most_specific_wins() {
    let mut writer =
        Writer::on_heap(NodeId::new(1).unwrap(), Capacity { terminals: 1, routes: 0 }).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = BTreeMap::new();
    let address = |number: u32| Ipv6Addr::from_bits(0xff0e << 112 | u128::from(number));
    let domain = Domain::Routed;
    for ports in 1..400_000 {
        let (group, source) = (random.u32(..12_000), random.u32(..4).checked_sub(1));
        let stream = source.map_or(Stream::Group(domain, address(group)), |source| {
            Stream::Channel { domain, group: address(group), source: address(source) }
        });
        let outlets = random.bool().then_some(OutputSet { ports, lanes: !ports });
        writer.apply(Update::Stream(stream, outlets)).unwrap();
        model.insert((group, source), outlets);
    }
    let default = OutputSet { ports: 0, lanes: 7 };
    writer.apply(Update::Stream(Stream::Default(domain), Some(default))).unwrap();
    for (group, source) in (0..12_000).flat_map(|group| (0..4).map(move |source| (group, source))) {
        let find = |source| model.get(&(group, source)).copied().flatten();
        let found = |domain| {
            writer.fib().outlets(domain, address(group).octets(), address(source).octets())
        };
        assert_eq!(found(domain), find(Some(source)).or(find(None)).unwrap_or(default));
        assert_eq!(found(Domain::Mesh(wire::Vlan::NONE)), OutputSet::default());
    }
}
