//! The terminal table against a map, and under a racing reader.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use proptest::prelude::*;
use rbridge_fib::*;
use wire::{Mac, NodeId, Vlan};

fn writer(terminals: usize) -> Writer {
    Writer::on_heap(NodeId::new(1).unwrap(), Capacity { terminals, routes: 0 }).unwrap()
}

fn terminal(number: u32) -> Terminal {
    let [a, b, c, d] = number.to_be_bytes();
    Terminal { vlan: Vlan::of_tag(u16::from(d & 1)), mac: Mac([2, 0, a, b, c, d >> 1]) }
}

fn location_of(number: u32) -> Option<Location> {
    NodeId::new(number + 1).map(Location::Remote)
}

proptest! {
    #[test]
    fn behaves_as_a_map(changes in prop::collection::vec((0..64u32, prop::option::of(0..9u32)), 0..400)) {
        let mut writer = writer(64);
        let mut model = HashMap::new();
        for (number, node) in changes {
            let location = node.and_then(location_of);
            writer.apply(Update::Terminal(terminal(number), location)).unwrap();
            model.insert(number, location);
        }
        for number in 0..64 {
            let expected = model.get(&number).copied().flatten();
            prop_assert_eq!(writer.fib().locate(terminal(number)), expected);
        }
    }
}

#[test]
fn holds_its_capacity_and_refuses_cleanly_far_beyond_it() {
    let mut writer = writer(65_536);
    let refused = (0..400_000)
        .find(|&n| writer.apply(Update::Terminal(terminal(n), location_of(n))) == Err(TableFull))
        .unwrap();
    assert!(refused >= 65_536, "{refused}");
    assert!((0..refused).all(|n| writer.fib().locate(terminal(n)) == location_of(n)));
    assert_eq!(writer.fib().locate(terminal(refused)), None);
}

#[test]
fn a_terminal_is_seen_only_on_its_own_port() {
    let mut writer = writer(4);
    let (here, there) = (PortId::new(1), PortId::new(2));
    writer.apply(Update::Terminal(terminal(1), Some(Location::Local(here)))).unwrap();
    let fib = writer.fib();
    assert!(!fib.mark_seen(terminal(1), there) && !fib.take_seen(terminal(1)));
    assert!(fib.mark_seen(terminal(1), here) && fib.take_seen(terminal(1)));
    assert!(!fib.take_seen(terminal(1)));
}

#[test]
fn a_reader_never_misses_a_steady_entry_or_gets_another_terminals_location() {
    let mut writer = writer(2);
    writer.apply(Update::Terminal(terminal(0), location_of(0))).unwrap();
    let fib = writer.fib().clone();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (1..5000).cycle().take(1_000_000) {
                writer.apply(Update::Terminal(terminal(number), location_of(number))).unwrap();
                writer.apply(Update::Terminal(terminal(number), None)).unwrap();
            }
            done.store(true, Relaxed);
        });
        while !done.load(Relaxed) {
            assert_eq!(fib.locate(terminal(0)), location_of(0));
            let found = fib.locate(terminal(7));
            assert!(found.is_none() || found == location_of(7));
        }
    });
}
