//! Changes to a running router's configuration.

use std::time::Duration;

use rbridge_control::ripng::{RouteAttributes, Settings, SplitHorizon};
use rbridge_control::router::{Source, Target};
use wire::ripng::{Command, Entry};

use crate::net::*;

/// Router 1 is between router 2, which has network 5, and router 3, which has 6.
fn line() -> Net {
    let mut net = Net::new(1, &[&[1, 2], &[1, 5], &[2, 6]]);
    net.run(secs(60));
    net
}

fn metric(net: &mut Net, router: u16, network: u16) -> Option<u8> {
    let table = net.table(router);
    table.iter().find(|it| it.prefix == n(network) && it.metric < 16).map(|it| it.metric)
}

#[test]
fn the_same_configuration_changes_nothing() {
    let [left_alone, reloaded] = [false, true].map(|reloads| {
        let mut net = line();
        net.configure(1, |it| it.redistribute = vec![redistribute(Source::Static, 2, None)]);
        net.set_route(1, Source::Static, 9, Some(Target::Blackhole));
        let mut sent = Vec::new();
        for _ in 0..40 {
            sent.extend(net.run(secs(7)));
            if reloads {
                net.configure(1, |_| {});
            }
        }
        (sent, net.node(1).rib.changes, net.table(1))
    });
    assert_eq!(left_alone, reloaded);
}

#[test]
fn a_port_is_added_and_removed_and_the_others_keep_their_routes() {
    let mut net = line();
    net.configure(1, |it| drop(it.interfaces.remove(&port(2))));
    assert!(net.node(1).protocol.is_leaving(port(2)));
    net.run(ms(100));
    assert!(!net.node(1).protocol.is_leaving(port(2)));
    assert_eq!([1, 2, 3].map(|it| net.learned(it)), [vec![n(5)], vec![], vec![]]);
    assert!(net.run(secs(60)).iter().all(|it| (it.router, it.link) != (1, 2)));

    net.configure(1, |it| drop(it.interfaces.insert(port(2), Settings::new("l"))));
    assert_eq!(net.interface(2).state, "down");
    net.set_link(1, 2, Some(link_state(2, 1)));
    net.run(secs(6));
    assert_eq!((metric(&mut net, 2, 6), metric(&mut net, 3, 5)), (Some(3), Some(3)));
    // Two routes came, and one of them went and came again.
    assert_eq!(net.node(1).rib.changes, 4);
}

#[test]
fn a_new_cost_applies_to_the_routes_that_the_port_has() {
    let mut net = line();
    net.configure_port(1, |it| it.cost = 7);
    net.run(ms(100));
    assert_eq!([1, 5].map(|it| metric(&mut net, 3, it)), [Some(8), Some(9)]);
    assert_eq!(
        (net.interface(1).state, net.node(1).rib.changes, net.node(2).rib.changes),
        ("up", 3, 2)
    );
}

#[test]
fn filters_and_neighbours_take_effect_at_once_and_so_does_their_end() {
    type Edit = fn(&mut Settings);
    let edits: [(u16, Edit); 5] = [
        (1, |it| it.filter_in = filter(&["deny fd00:5::/64"])),
        (1, |it| it.neighbors = vec![link_local(9)]),
        (1, |it| it.passive = true),
        (2, |it| it.filter_out = filter(&["deny fd00:5::/64"])),
        (2, |it| it.passive = true),
    ];
    for (index, (link, edit)) in edits.into_iter().enumerate() {
        let mut net = line();
        net.configure_port(link, edit);
        net.run(ms(100));
        assert_eq!(metric(&mut net, 3, 5), None, "{index}");
        net.run(secs(100));
        assert_eq!(metric(&mut net, 3, 5), None, "{index}");
        // Its other route, to link 1, is disturbed only by a passive link 2.
        assert_eq!(net.node(3).rib.changes, if index == 4 { 4 } else { 3 }, "{index}");
        net.configure_port(link, |it| *it = Settings::new("l"));
        net.run(ms(100));
        assert_eq!(metric(&mut net, 3, 5), Some(3), "{index}");
    }
}

#[test]
fn a_change_that_concerns_one_port_is_not_seen_on_another() {
    let mut net = line();
    net.configure_port(1, |it| it.filter_out = filter(&["permit fd00:2::/64"]));
    let sent = net.run(secs(10));
    assert!(sent.iter().filter(|it| it.link == 2 && it.router == 1).all(Sent::is_regular));
    assert_eq!((net.learned(2), net.node(1).rib.changes), (vec![n(2)], 2));
}

#[test]
fn a_router_that_stops_being_a_target_loses_its_routes() {
    let mut net = Net::new(1, &[&[1, 5], &[1], &[1]]);
    net.run(secs(60));
    for (targets, expected) in [(&[2, 3][..], [1, 1]), (&[2], [1, 0]), (&[], [1, 1])] {
        net.configure_port(1, |it| it.targets = targets.iter().copied().map(link_local).collect());
        net.run(secs(1));
        assert_eq!([2, 3].map(|it| net.learned(it).len()), expected);
    }
    assert_eq!(net.node(2).rib.changes, 1);
}

#[test]
fn new_timers_apply_to_what_is_running() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3], 1));
    net.run(secs(1));
    net.configure(1, |it| {
        let timers = &mut it.timers;
        [timers.update, timers.timeout, timers.garbage] = [2, 12, 8].map(Duration::from_secs);
    });
    let sent = net.run(secs(10));
    assert!(sent.iter().filter(|it| it.link == 2 && it.is_regular()).count() >= 3);
    assert!(sent.iter().all(|it| it.command == Command::Response));
    assert_eq!(net.next_hop_to(3), Some(TR1));
    net.run(secs(1));
    assert_eq!((net.next_hop_to(3), net.table(1).len()), (None, 3));
    net.run(secs(8));
    assert_eq!(net.table(1).len(), 2);
}

#[test]
fn redistribution_and_the_default_route_start_change_and_end() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3], 1));
    net.set_route(1, Source::Static, 8, Some(Target::Blackhole));
    net.set_route(1, Source::Ospf, 9, Some(Target::Blackhole));
    net.run(secs(6));
    let (statics, ospf) =
        (|metric| redistribute(Source::Static, metric, None), redistribute(Source::Ospf, 4, None));
    let steps = [
        (vec![statics(2)], routes([8], 2)),
        (vec![ospf.clone(), statics(2)], routes([9], 4)),
        (vec![ospf.clone(), statics(3)], routes([8], 3)),
        (vec![ospf], routes([8], 16)),
        (vec![], routes([9], 16)),
    ];
    for (entries, news) in steps {
        net.configure(1, |it| it.redistribute = entries);
        assert_eq!(net.triggered(2, secs(6)), [news]);
    }
    for (attributes, metric) in [(Some(RouteAttributes { metric: 6, tag: None }), 6), (None, 16)] {
        net.configure(1, |it| it.default_route = attributes);
        assert_eq!(net.triggered(2, secs(6)), [[Entry { metric, ..Entry::WHOLE_TABLE }]]);
    }
    assert_eq!(net.node(1).rib.changes, 1);
}

#[test]
fn a_lower_limit_sheds_routes() {
    let mut net = Net::rut();
    net.respond(TR1, &routes(3..8, 1));
    net.run(secs(6));
    net.configure(1, |it| it.max_routes = 2);
    assert_eq!(net.triggered(2, secs(6)), [routes(5..8, 16)]);
}

#[test]
fn a_new_preference_applies_to_all_but_another_border_routers_copies() {
    let mut net =
        Net::rut_with(|it| it.redistribute = vec![redistribute(Source::Ospf, 1, Some(7))]);
    net.respond(TR1, &[Entry::route(n(3), 1, 0), Entry::route(n(4), 1, 7)]);
    for (preference, expected) in [(100, [100, 120]), (200, [200, 200])] {
        net.configure(1, |it| it.preference = preference);
        net.run(secs(6));
        assert!(net.node(1).rib.router.routes().iter().map(|it| it.preference).eq(expected));
    }
}

#[test]
fn split_horizon_takes_back_what_was_said_without_it() {
    let mut net = Net::rut();
    net.configure_port(1, |it| it.split_horizon = SplitHorizon::Off);
    net.respond(TR1, &routes([3], 1));
    net.run(secs(6));
    net.configure_port(1, |it| it.split_horizon = SplitHorizon::Simple);
    assert_eq!(net.triggered(1, secs(1)), [routes([3], 16)]);
}
