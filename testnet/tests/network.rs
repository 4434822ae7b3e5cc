//! The virtual network itself, with nodes that only send and record numbers.

use std::time::{Duration, Instant};

use fib::PortId;
use rbridge_testnet::{Network, Node, Sent, ms, secs};

const PORT: PortId = PortId::new(0);

/// Sends the numbers from 1 up, one every second.
#[derive(Default)]
struct Counter {
    count: u8,
    next_at: Option<Instant>,
    received: Vec<u8>,
}

impl Node for Counter {
    type Id = u8;
    type Packet = u8;

    fn receive(&mut self, _: Instant, _: PortId, number: u8) {
        self.received.push(number);
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, u8)>) -> Option<Instant> {
        if self.next_at.is_none_or(|at| at <= now) {
            self.count += 1;
            self.next_at = Some(now + secs(1));
            sent.push((PORT, self.count));
        }
        self.next_at
    }

    fn size(number: &u8) -> usize {
        (*number).into()
    }
}

/// Nodes from 1 up, on one link with a delay of 10 ms.
fn lan(seed: u64, nodes: u8) -> Network<Counter> {
    let mut net = Network::new(seed, ms(10));
    for id in 1..=nodes {
        net.attach(id, PORT);
        net.boot(id, Counter::default());
    }
    net
}

#[test]
fn a_packet_reaches_every_other_node_after_exactly_the_delay() {
    let mut net = lan(1, 3);
    net.run(ms(10) - Duration::from_nanos(1));
    assert_eq!(net[1].received, []);
    net.run(Duration::from_nanos(1));
    assert!(net.nodes().all(|(_, node)| node.received == [1, 1]));
}

#[test]
fn a_port_on_two_links_reaches_two_nodes_that_do_not_hear_each_other() {
    let mut net: Network<Counter> = Network::new(1, Duration::ZERO);
    (1..=3).for_each(|id| net.boot(id, Counter::default()));
    net.connect([(1, PORT), (2, PORT)]);
    net.connect([(2, PORT), (3, PORT)]);
    net.run(Duration::ZERO);
    assert_eq!([1, 2, 3].map(|id| net[id].received.len()), [1, 2, 1]);
}

#[test]
fn loss_has_its_rate_and_direction_and_the_same_seed_loses_the_same_packets() {
    let received = |seed: u64| {
        let mut net = lan(seed, 2);
        net.links[0].set_loss_from(Some(1), 0.5);
        net.run(secs(200));
        assert_eq!(net[1].received.len(), 200);
        net[2].received.clone()
    };
    assert!((80..120).contains(&received(1).len()));
    assert!(received(1) == received(1) && received(1) != received(2));
}

#[test]
fn a_loss_pattern_and_an_mtu_lose_certain_packets() {
    let mut net = lan(1, 2);
    net.loss_pattern = 0b0100;
    net.links[0].senders(None).for_each(|end| end.mtu = 3);
    net.run(secs(5));
    assert_eq!([&net[1].received[..], &net[2].received], [&[1, 2, 3][..], &[1, 3]]);
}

#[test]
fn a_cut_loses_the_packets_in_flight_and_lasts_until_every_cut_is_repaired() {
    let mut net = lan(1, 2);
    net.run(ms(5));
    (0..2).for_each(|_| net.links[0].cut());
    for _ in 0..2 {
        net.links[0].repair();
        net.run(secs(1));
    }
    net.run(ms(5));
    assert_eq!(net[1].received, [3]);
}

#[test]
fn a_partition_divides_a_shared_link_until_it_ends() {
    let mut net = lan(1, 3);
    net.partition = [3].into();
    net.run(ms(500));
    net.partition.clear();
    net.run(secs(1));
    assert_eq!([&net[1].received[..], &net[3].received], [&[1, 2, 2][..], &[2, 2]]);
}

#[test]
fn a_killed_node_is_silent_and_a_rebooted_node_starts_again() {
    let mut net = lan(1, 2);
    net.run(ms(1500));
    net.kill(2);
    net.run(secs(2));
    net.boot(2, Counter::default());
    net.run(ms(900));
    assert_eq!([&net[1].received[..], &net[2].received], [&[1, 2, 1][..], &[5]]);
}

#[test]
fn a_link_with_a_rate_delays_each_packet_by_its_length_and_by_those_before_it() {
    let mut net = lan(1, 2);
    // A byte takes 8 ms. The nodes' own first packets have one byte.
    net.links[0].set_rate(1);
    net.run(Duration::ZERO);
    for packet in [10, 20] {
        net.transmit(Sent { time: Duration::ZERO, node: 1, port: PORT, packet });
    }
    for (count, arrival) in [10 + 8, 10 + 88, 10 + 248].into_iter().enumerate() {
        let before = ms(arrival - 1) - net.elapsed();
        net.run(before);
        assert_eq!(net[2].received.len(), count);
        net.run(ms(1));
        assert_eq!(net[2].received.len(), count + 1);
    }
}
