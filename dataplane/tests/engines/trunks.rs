//! An access port with a VLAN that is a port of its own.

use fib::{Counter, Update};
use wire::Mac;
use wire::ethernet::Envelope;

use crate::frames::*;
use crate::node::*;

#[test]
fn the_vlan_is_left_to_the_kernel_and_gets_no_floods() {
    let tagged = |to, from| data(Envelope { vlan: TAGGED, ..envelope(to, local(from)) }, 64);
    let mut node = Node::new();
    for is_port in [true, false] {
        let vlans = if is_port { vec![TAGGED.get()] } else { Vec::new() };
        node.writer.apply(Update::VlanPorts(ACCESS, vlans)).unwrap();
        let received = node.receive(ACCESS, &tagged(remote(5), ACCESS));
        assert_eq!(received.counted.contains(&Counter::ToKernel), is_port);
        assert_eq!(received.sent.is_empty(), is_port);
        let flooded = node.receive(OTHER_ACCESS, &tagged(Mac::BROADCAST, OTHER_ACCESS));
        assert_eq!(flooded.ports().contains(&ACCESS), !is_port);

        let untagged = data(envelope(remote(5), local(ACCESS)), 64);
        assert_eq!(node.receive(ACCESS, &untagged).ports(), [WIDE]);
    }
}
