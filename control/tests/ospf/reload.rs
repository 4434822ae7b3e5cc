//! Changing the configuration of running routers.

use ipnet::Ipv6Net;
use rbridge_control::ospf::*;
use wire::ospf::{AreaId, Body, LsaType};

use crate::net::*;

/// Reloads router 2 and lets it settle. Its adjacency with router 1 must not notice.
#[track_caller]
fn reload(net: &mut Net) {
    net.reload(2);
    for (_, on, body) in net.listen(secs(60)) {
        assert!(on != port(1) || !matches!(body, Body::Description(_)));
    }
    assert!(net.is_full(1, 2) && net.is_full(2, 1));
}

/// Router 2 joins the backbone's link 1 to area 1, which has router 3 and link 13.
fn border() -> Net {
    let mut net = Net::new(&[(1, 0, &[1, 2]), (2, 1, &[2, 3]), (11, 0, &[1]), (13, 1, &[3])]);
    net.redistribute(1, prefix(21), Some(type_2(1)));
    net.start_all();
    net
}

#[test]
fn the_same_configuration_changes_no_packet() {
    let [with, without] = [true, false].map(|reloads| {
        let mut net = Net::new(&[(11, 0, &[1]), (1, 1, &[1, 2]), (2, 2, &[2, 3])]);
        net.virtual_link(1, 1, 2);
        net.set_area(2, &Area { kind: AreaKind::Stub, ..Area::DEFAULT });
        for router in [1, 2] {
            net.settings(router, 1).key = Some(Key::new(1, Algorithm::Sha256, b"key"));
        }
        net.start_all();
        (1..=3).filter(|_| reloads).for_each(|router| net.reload(router));
        net.capture = true;
        net.run(secs(100));
        assert!(net.path(3, 11).is_some());
        net.sent.clone()
    });
    assert_eq!(with, without);
}

#[test]
fn a_new_cost_is_advertised() {
    let mut net = row();
    net.settings(2, 1).cost = 70;
    reload(&mut net);
    assert_eq!(net.routes(3)[&prefix(11)].cost, 90);
}

#[test]
fn an_interface_leaves_at_once_and_comes_back() {
    let mut net = Net::new(&[(2, 1, &[2, 3]), (1, 0, &[1, 2]), (13, 1, &[3])]);
    net.start_all();
    let settings = net.config(2).interfaces.remove(0);
    let kept = net.interface(2, 1).id;
    net.reload(2);
    net.run(secs(6));
    assert!(!net.is_full(3, 2) && net.path(1, 13).is_none() && net.path(3, 1).is_none());
    assert!(net.ospf(2).database(net.now()).iter().all(|it| it.scope != Scope::Area(AreaId(1))));

    net.config(2).interfaces.insert(0, settings);
    reload(&mut net);
    assert_eq!(net.interface(2, 2).state, InterfaceState::Down);
    net.change_link(2, 2, |_| {});
    reload(&mut net);
    assert!(net.path(1, 13).is_some() && net.interface(2, 1).id == kept);
    net.assert_synchronized();
}

#[test]
fn an_interface_stays_up_through_a_change_of_area_instance_or_network() {
    let changes: [fn(&mut Settings); 3] = [
        |it| it.area = AreaId(0),
        |it| it.instance = 9,
        |it| it.attachment = Attachment::Port(port(2), Network::PointToPoint),
    ];
    for change in changes {
        let mut net = border();
        change(net.settings(2, 2));
        reload(&mut net);
        assert_eq!(net.path(1, 13), None);
        change(net.settings(3, 2));
        net.settings(3, 13).area = net.settings(3, 2).area;
        net.reload(3);
        reload(&mut net);
        assert!(net.path(1, 13).is_some() && net.path(3, 21).is_some());
    }
}

#[test]
fn an_interface_becomes_passive_and_active_again() {
    let mut net = row();
    for (network, through) in [(Network::Passive, false), (Network::Broadcast, true)] {
        net.settings(2, 2).attachment = Attachment::Port(port(2), network);
        reload(&mut net);
        assert_eq!((net.path(1, 2).is_some(), net.path(1, 13).is_some()), (true, through));
    }
}

#[test]
fn an_adjacency_outlasts_new_keys_and_intervals_if_both_ends_change_in_time() {
    let mut net = row();
    for (secret, hello_interval) in [(Some("one"), 10), (Some("two"), 5), (None, 5)] {
        for router in [1, 2] {
            let settings = net.settings(router, 1);
            settings.key = secret.map(|it| Key::new(1, Algorithm::Sha256, it.as_bytes()));
            settings.hello_interval = hello_interval;
        }
        let rejected = net.interface(1, 1).counters.rejected;
        net.reload(1);
        net.run(secs(15));
        assert!(net.interface(1, 1).counters.rejected > rejected && net.is_full(1, 2));
        reload(&mut net);
    }
}

#[test]
fn a_designated_router_stands_down_at_priority_0() {
    let mut net = row();
    assert_eq!(net.interface(1, 1).designated, Some(id(2)));
    net.settings(2, 1).priority = 0;
    reload(&mut net);
    assert!([1, 2].iter().all(|it| net.interface(*it, 1).designated == Some(id(1))));
    assert!(net.path(1, 13).is_some());
    net.assert_synchronized();
}

#[test]
fn a_range_comes_and_goes() {
    let mut net = border();
    let range: Ipv6Net = "fd00:c::/30".parse().unwrap();
    for ranges in [vec![Range { prefix: range, advertise: true }], Vec::new()] {
        let condensed = !ranges.is_empty();
        net.set_area(1, &Area { ranges, ..Area::DEFAULT });
        reload(&mut net);
        let has = |prefix| net.routes(1).contains_key(&prefix);
        assert_eq!((has(range), has(prefix(13))), (condensed, !condensed));
    }
}

#[test]
fn an_area_changes_its_type() {
    let mut net = border();
    net.redistribute(3, prefix(23), Some(type_2(1)));
    for kind in [AreaKind::Nssa, AreaKind::Stub, AreaKind::Normal] {
        net.set_area(1, &Area { kind, ..Area::DEFAULT });
        net.reload(3);
        reload(&mut net);
        assert!(net.path(3, 21).is_some() && net.path(1, 13).is_some());
        assert_eq!(net.path(1, 23).is_some(), kind != AreaKind::Stub);
        assert_eq!(net.lsas(3, LsaType::EXTERNAL).is_empty(), kind != AreaKind::Normal);
        assert_eq!(net.lsas(2, LsaType::NSSA).is_empty(), kind != AreaKind::Nssa);
        net.assert_synchronized();
    }
}

#[test]
fn a_virtual_link_comes_and_goes() {
    let mut net = Net::new(&[(1, 0, &[1, 2]), (2, 1, &[2, 3]), (13, 2, &[3])]);
    net.start_all();
    net.virtual_link(1, 2, 3);
    net.reload(3);
    reload(&mut net);
    assert!(net.path(1, 13).is_some());
    net.config(2).interfaces.pop();
    reload(&mut net);
    assert_eq!(net.path(1, 13), None);
}

#[test]
fn a_higher_limit_lets_the_rest_in() {
    let mut net = pair();
    net.config(2).max_lsas = 30;
    net.start_all();
    (100..150).for_each(|link| net.redistribute(1, prefix(link), Some(type_2(1))));
    net.run(secs(20));
    assert!(net.lsas(2, LsaType::EXTERNAL).len() < 30);
    net.config(2).max_lsas = 100;
    reload(&mut net);
    net.assert_synchronized();
}
