//! Where terminals are.

use fib::{DropReason, Terminal};
use wire::Vlan;
use wire::wmrp::Kind;

use crate::mesh::*;

const LINE: &[&[u32]] = &[&[1, 5], &[5, 9]];

#[test]
fn the_newest_location_wins() {
    let mut mesh = Mesh::settled(LINE);
    for node in [1, 9, 5, 1] {
        mesh.attach(node, terminal(1));
        mesh.run(0.02);
        assert_eq!(mesh.home(terminal(1)), Some(node));
    }
}

#[test]
fn one_address_in_two_vlans_is_two_terminals() {
    let mut mesh = Mesh::settled(LINE);
    let tagged = Terminal { vlan: Vlan::of_tag(7), ..terminal(1) };
    mesh.attach(1, terminal(1));
    mesh.attach(9, tagged);
    mesh.run(0.1);
    assert_eq!((mesh.home(terminal(1)), mesh.home(tagged)), (Some(1), Some(9)));
}

#[test]
fn a_silent_terminal_ages_out_and_an_active_one_stays() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(1, terminal(1));
    mesh.attach(1, terminal(2));
    mesh.node(1).active.insert(terminal(2));
    mesh.run(298.0);
    assert_eq!(mesh.home(terminal(1)), Some(1));
    mesh.run(4.0);
    assert_eq!((mesh.home(terminal(1)), mesh.home(terminal(2))), (None, Some(1)));
}

#[test]
fn a_port_that_goes_down_takes_its_terminals_with_it() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(1, terminal(1));
    mesh.run(0.1);
    let now = mesh.now;
    mesh.node(1).wmrp.set_port(now, ACCESS, None);
    mesh.run(0.02);
    assert_eq!(mesh.home(terminal(1)), None);
}

#[test]
fn a_later_clock_does_not_take_a_terminal_from_the_node_that_still_hears_it() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(1, terminal(1));
    mesh.attach(1, terminal(2));
    mesh.run(1.0);
    mesh.links[0].loss = 1.0;
    mesh.attach(9, terminal(1));
    mesh.node(9).active.insert(terminal(1));
    // Apart from the others, node 1's clock runs ahead, and it repeats its old claim.
    for number in 100..200 {
        mesh.attach(1, terminal(number));
        mesh.run(0.2);
    }
    mesh.attach(5, terminal(2));
    mesh.links[0].loss = 0.0;
    mesh.run(6.0);
    assert_eq!(mesh.home(terminal(1)), Some(9));
}

#[test]
fn five_thousand_terminals_synchronise_over_loss_go_quiet_and_leave() {
    let mut mesh = Mesh::settled(LINE);
    mesh.links.iter_mut().for_each(|link| link.loss = 0.1);
    for number in 0..5000 {
        mesh.attach(1, terminal(number));
        mesh.run(if number < 3000 { 0.006 } else { 0.0 });
    }
    mesh.run(60.0);
    assert!((0..5000).all(|number| mesh.home(terminal(number)) == Some(1)));
    mesh.sent.clear();
    mesh.run(60.0);
    assert_eq!(mesh.messages(Kind::MC).len(), 0);
    mesh.run(260.0);
    assert!((0..5000).all(|number| mesh.home(terminal(number)).is_none()));
}

#[test]
fn a_full_table_refuses_newcomers_and_keeps_the_rest() {
    let mut mesh = Mesh::settled(LINE);
    (0..8200).for_each(|number| mesh.attach(1, terminal(number)));
    mesh.run(1.0);
    assert_eq!((mesh.home(terminal(8191)), mesh.home(terminal(8192))), (Some(1), None));
    assert_eq!(mesh.nodes[&1].wmrp.counters()[ACCESS.index()].dropped(DropReason::TableFull), 8);
}

#[test]
fn a_remote_terminal_that_found_the_table_full_gets_in_when_there_is_room() {
    let mut mesh = Mesh::settled(LINE);
    (0..8192).for_each(|number| mesh.attach(1, terminal(number)));
    mesh.attach(9, terminal(9000));
    mesh.node(9).active.insert(terminal(9000));
    mesh.run(1.0);
    assert_eq!(mesh.fib(1).locate(terminal(9000)), None);
    mesh.run(305.0);
    assert_eq!(mesh.home(terminal(9000)), Some(9));
}
