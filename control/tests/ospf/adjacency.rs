//! Becoming and staying neighbours.

use rbridge_control::ospf::*;
use wire::ospf::{ALL_SPF_ROUTERS, LsaType};

use crate::net::*;

#[test]
fn master_and_slave_synchronize_under_heavy_loss() {
    for seed in 0..20 {
        let mut net = pair();
        net.random.seed(seed);
        net.loss = 0.3;
        for link in 100..=255 {
            net.redistribute(1 + seed as u8 % 2, prefix(link), Some(type_2(1)));
        }
        net.start_all();
        let is_done = |net: &Net| {
            net.is_full(1, 2)
                && net.is_full(2, 1)
                && [1, 2].iter().all(|it| net.path(*it, 255).is_some())
        };
        let formed = (0..600).any(|_| {
            net.run(secs(1));
            is_done(&net)
        });
        assert!(formed, "seed {seed}");
    }
}

#[test]
fn an_mtu_mismatch_is_named_until_it_is_mended() {
    for (small, large, mended) in [(1, 2, 1500), (2, 1, 1500), (1, 2, 1400), (2, 1, 1400)] {
        let mut net = pair();
        net.change_link(small, 1, |link| link.mtu = 1400);
        net.start_all();
        assert_eq!(net.note(small, large), "its MTU is 1500, and ours is 1400");
        assert_eq!(net.note(large, small), "its MTU is 1400, and ours is 1500");
        [1, 2].into_iter().for_each(|it| net.change_link(it, 1, |link| link.mtu = mended));
        net.run(secs(20));
        assert!(net.is_full(1, 2) && net.neighbor(small, large).unwrap().note.is_none());
    }
}

#[test]
fn a_stuck_exchange_does_not_keep_flushed_lsas() {
    let mut net = pair();
    net.change_link(2, 1, |link| link.mtu = 1400);
    net.redistribute(1, prefix(20), Some(type_2(1)));
    net.start_all();
    net.redistribute(1, prefix(20), None);
    net.run(secs(60));
    assert!(!net.is_full(1, 2) && net.lsas(1, LsaType::EXTERNAL).is_empty());
}

#[test]
fn a_link_local_address_may_come_late_and_change() {
    let mut net = pair();
    net.change_link(2, 1, |link| link.source = None);
    net.start_all();
    assert!(net.interface(2, 1).note.unwrap().contains("link-local"));
    net.change_link(2, 1, |link| link.source = Some(link_local(2)));
    net.run(secs(20));
    assert_eq!(net.path(1, 12), Some(vec![(1, 2)]));
    let new = "fe80::7:2".parse().unwrap();
    net.change_link(2, 1, |link| link.source = Some(new));
    net.run(secs(1));
    let expected = rbridge_control::router::Path::Gateway(port(1), new);
    assert_eq!(*net.routes(1)[&prefix(12)].paths, [expected]);
}

#[test]
fn parallel_links_with_the_same_link_local_addresses_are_equal_paths() {
    let mut net = Net::new(&[(1, 0, &[1, 2]), (2, 0, &[1, 2]), (12, 0, &[2])]);
    for router in [1, 2] {
        net.settings(router, 2).attachment = Attachment::Port(port(2), Network::PointToPoint);
    }
    net.start_all();
    assert_eq!(net.routes(1)[&prefix(12)].paths.len(), 2);
    net.unplug(1, 1);
    net.run(secs(1));
    assert_eq!(net.path(1, 12), Some(vec![(2, 2)]));
}

#[test]
fn a_passive_interface_is_advertised_and_silent() {
    let mut net = pair();
    net.settings(1, 11).attachment = Attachment::Port(port(11), Network::Passive);
    net.capture = true;
    net.start_all();
    assert!(net.path(2, 11).is_some());
    assert!(net.sent.iter().all(|it| it.port != port(11)));
}

#[test]
fn other_instances_area_types_and_a_shared_id_are_named() {
    let reason = |change: fn(&mut Net), other| {
        let mut net = Net::new(&[(1, 1, &[1, 2])]);
        change(&mut net);
        net.start_all();
        assert_eq!(net.interface(1, 1).neighbors, 0);
        net.note(1, other)
    };
    assert_eq!(
        reason(|net| net.settings(2, 1).instance = 3, 2),
        "its instance ID is 3, and ours is 0"
    );
    assert!(reason(|net| net.config(2).router_id = id(1), 1).contains("this router's ID"));
    let make_stub = |net: &mut Net| {
        let stub = Area { kind: AreaKind::Stub, ..Area::DEFAULT };
        net.config(2).areas.insert(wire::ospf::AreaId(1), stub);
    };
    assert_eq!(reason(make_stub, 2), "its area's type is stub, and ours is normal");
}

#[test]
fn only_the_same_key_makes_a_neighbour() {
    let key = |id, algorithm, secret: &str| Some(Key::new(id, algorithm, secret.as_bytes()));
    for (theirs, reason) in [
        (None, "it does not authenticate, and this router does"),
        (key(2, Algorithm::Sha256, "right"), "its key ID is 2, and ours is 1"),
        (key(1, Algorithm::Sha512, "right"), "it authenticates with another algorithm"),
        (key(1, Algorithm::Sha256, "wrong"), "it authenticates with another key"),
    ] {
        let mut net = pair();
        net.settings(1, 1).key = key(1, Algorithm::Sha256, "right");
        net.settings(2, 1).key = theirs;
        net.start_all();
        assert_eq!((net.note(1, 2).as_str(), net.path(1, 12)), (reason, None));
        assert!(net.neighbor(2, 1).unwrap().state.is_none());
    }
}

#[test]
fn a_replayed_hello_is_rejected_and_a_restart_is_not() {
    let mut net = pair();
    for router in [1, 2] {
        net.settings(router, 1).key = Some(Key::new(1, Algorithm::Sha256, b"secret"));
    }
    net.capture = true;
    net.start_all();
    let first = net.sent.iter().find(|it| (it.node, it.port) == (2, port(1))).unwrap().clone();
    net.deliver(1, port(1), first.packet);
    assert!(net.is_full(1, 2) && net.note(1, 2).contains("replay"));
    net.start(2);
    net.run(secs(60));
    assert!(net.path(2, 11).is_some());
    assert_eq!(net.interface(1, 1).counters.rejected, 1);
}

#[test]
fn damaged_packets_are_counted_and_change_nothing() {
    let mut net = pair();
    net.capture = true;
    net.start_all();
    let mut count = 0;
    let captured = std::mem::take(&mut net.sent).into_iter().filter(|it| it.node == 2);
    for sent in captured.map(|it| it.packet) {
        let mut flipped = sent.payload.clone();
        flipped[12] ^= 1;
        for payload in [&flipped[..], &sent.payload[..sent.payload.len() - 1]] {
            let damaged =
                Datagram::on_link(*sent.source.ip(), ALL_SPF_ROUTERS, 0, payload.to_vec());
            net.deliver(1, port(1), damaged);
            count += 1;
        }
    }
    assert!(net.is_full(1, 2));
    assert_eq!(net.interface(1, 1).counters.malformed, count);
}

#[test]
fn of_two_ports_on_one_link_only_the_first_speaks() {
    let mut net = Net::new(&[(1, 0, &[1, 2]), (2, 0, &[1])]);
    net.start_all();
    let hello = |net: &mut Net, link| {
        let mut sent = net.listen(secs(10)).into_iter();
        sent.find(|it| (it.0, it.1, it.2.kind()) == (1, port(link), 1)).map(|it| it.2)
    };
    let (first, second) = (hello(&mut net, 1).unwrap(), hello(&mut net, 2).unwrap());
    net.inject_packet(1, 1, 1, second);
    net.inject_packet(2, 1, 1, first);
    assert!(hello(&mut net, 2).is_none() && net.is_full(1, 2) && net.path(2, 2).is_some());
    assert!(net.interface(1, 2).note.unwrap().contains("same link"));
    net.run(secs(30));
    assert!(hello(&mut net, 2).is_some());
}
