//! Where terminals are.

use fib::{AddressUse, DropReason, Event, PortId, Terminal};
use rbridge_control::wmrp::PortSettings;
use wire::Vlan;
use wire::wmrp::Kind;

use crate::mesh::*;

#[test]
fn the_newest_location_wins() {
    let mut mesh = Mesh::settled(LINE);
    for node in [1, 9, 5, 1] {
        mesh.attach(node, terminal(1));
        mesh.run(ms(20));
        assert_eq!(mesh.home(terminal(1)), Some(node));
    }
}

#[test]
fn one_address_in_two_vlans_is_two_terminals() {
    let mut mesh = Mesh::settled(LINE);
    let tagged = Terminal { vlan: Vlan::of_tag(7), ..terminal(1) };
    mesh.attach(1, terminal(1));
    mesh.attach(9, tagged);
    mesh.run(ms(100));
    assert_eq!((mesh.home(terminal(1)), mesh.home(tagged)), (Some(1), Some(9)));
}

#[test]
fn a_silent_terminal_ages_out_and_an_active_one_stays() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(1, terminal(1));
    mesh.attach(1, terminal(2));
    mesh.node(1).active.insert(terminal(2));
    mesh.run(secs(298));
    assert_eq!(mesh.home(terminal(1)), Some(1));
    mesh.run(secs(4));
    assert_eq!((mesh.home(terminal(1)), mesh.home(terminal(2))), (None, Some(1)));
}

#[test]
fn a_port_that_goes_down_takes_its_terminals_with_it() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(1, terminal(1));
    mesh.run(ms(100));
    mesh.act(1, |it, now| it.wmrp.set_port(now, ACCESS, None));
    mesh.run(ms(20));
    assert_eq!(mesh.home(terminal(1)), None);
}

#[test]
fn a_later_clock_does_not_take_a_terminal_from_the_node_that_still_hears_it() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(1, terminal(1));
    mesh.attach(1, terminal(2));
    mesh.run(secs(1));
    mesh.links[0].set_loss(1.0);
    mesh.attach(9, terminal(1));
    mesh.node(9).active.insert(terminal(1));
    // Cut off from the others, node 1's clock runs ahead, and it repeats its old claim.
    for number in 100..200 {
        mesh.attach(1, terminal(number));
        mesh.run(ms(200));
    }
    mesh.attach(5, terminal(2));
    mesh.links[0].set_loss(0.0);
    mesh.run(secs(6));
    assert_eq!(mesh.home(terminal(1)), Some(9));
}

#[test]
fn five_thousand_terminals_synchronise_over_loss_go_quiet_and_leave() {
    let mut mesh = Mesh::settled(LINE);
    mesh.loss = 0.1;
    for number in 0..5000 {
        mesh.attach(1, terminal(number));
        mesh.run(ms(if number < 3000 { 6 } else { 0 }));
    }
    mesh.run(secs(60));
    assert!((0..5000).all(|number| mesh.home(terminal(number)) == Some(1)));
    mesh.sent.clear();
    mesh.run(secs(60));
    assert_eq!(mesh.messages(Kind::MC).len(), 0);
    mesh.run(secs(260));
    assert!((0..5000).all(|number| mesh.home(terminal(number)).is_none()));
}

#[test]
fn a_full_table_refuses_newcomers_and_keeps_the_rest() {
    let mut mesh = Mesh::settled(LINE);
    (0..8200).for_each(|number| mesh.attach(1, terminal(number)));
    mesh.run(secs(1));
    assert_eq!((mesh.home(terminal(8191)), mesh.home(terminal(8192))), (Some(1), None));
    assert_eq!(mesh[1].wmrp.counters()[ACCESS.index()].dropped(DropReason::TableFull), 8);
}

#[test]
fn a_remote_terminal_that_found_the_table_full_gets_in_when_there_is_room() {
    let mut mesh = Mesh::settled(LINE);
    (0..8192).for_each(|number| mesh.attach(1, terminal(number)));
    mesh.attach(9, terminal(9000));
    mesh.node(9).active.insert(terminal(9000));
    mesh.run(secs(1));
    assert_eq!(mesh.fib(1).locate(terminal(9000)), None);
    mesh.run(secs(305));
    assert_eq!(mesh.home(terminal(9000)), Some(9));
}

#[test]
fn a_node_that_changes_its_neighbours_takes_its_terminals_with_it() {
    let mut mesh = Mesh::new(1, &[&[1, 5], &[5, 9], &[1, 20], &[9, 20]]);
    mesh.set_port(20, PortId::new(1), false);
    mesh.run(secs(1));
    (0..50).for_each(|number| mesh.attach(20, terminal(number)));
    mesh.run(secs(1));
    assert_eq!(mesh.path(5, 20), Some(vec![5, 1, 20]));
    mesh.sent.clear();
    mesh.set_port(20, PortId::new(0), false);
    mesh.set_port(20, PortId::new(1), true);
    mesh.run(ms(50));
    assert_eq!((mesh.path(5, 20), mesh.home(terminal(49))), (Some(vec![5, 9, 20]), Some(20)));
    assert_eq!(mesh.messages(Kind::MC).len(), 0);
}

#[test]
fn a_port_at_its_limits_refuses_more_and_the_other_ports_do_not() {
    let mut mesh = Mesh::new(1, LINE);
    mesh.settings.insert(
        (1, ACCESS),
        PortSettings { max_terminals: 3, max_bindings: 4, ..PortSettings::DEFAULT },
    );
    mesh.boot(1);
    mesh.run(secs(1));
    // This runs twice, because terminals that have aged out or moved away make room again.
    for round in [1, 2] {
        let first = round * 100;
        (first..first + 5).for_each(|number| mesh.attach(1, terminal(number)));
        mesh.observe(1, Event::Terminal(OTHER_ACCESS, terminal(first + 9)));
        for last in 1..=6 {
            for (holder, net) in [(first, 0), (first + 9, 1)] {
                let address = [10, round as u8, net, last].into();
                mesh.observe(
                    1,
                    Event::Address(terminal(holder), address, AddressUse::Owns { router: false }),
                );
            }
        }
        mesh.run(ms(100));
        let far = &mesh[9].wmrp;
        assert_eq!([2, 3].map(|it| mesh.home(terminal(first + it))), [Some(1), None]);
        assert_eq!(far.bindings(mesh.now()).len(), 10);
        let refused =
            [DropReason::TerminalLimit, DropReason::BindingLimit].map(|it| mesh.drops(1, it));
        assert_eq!(refused, [2 * u64::from(round); 2]);
        mesh.attach(9, terminal(first + 1));
        mesh.run(secs(310));
    }
}

#[test]
fn terminals_that_move_together_all_arrive() {
    for gap in 0..12 {
        let mut mesh = Mesh::settled(LINE);
        (0..4).for_each(|number| mesh.attach(9, terminal(number)));
        mesh.run(secs(1));
        for number in 0..4 {
            mesh.attach(1, terminal(number));
            mesh.run(ms(gap));
        }
        mesh.run(ms(100));
        let homes = [0, 1, 2, 3].map(|number| mesh.home(terminal(number)));
        assert_eq!(homes, [Some(1); 4], "{gap} ms");
    }
}
