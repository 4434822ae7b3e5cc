//! Refused XDP redirects. The guest tests run this file too, because on Linux 6.1 the refusal
//! comes from the driver and not from the kernel.

use crate::support::*;

/// A veth refuses redirects while its peer has no GRO.
#[test]
fn refused_redirects_are_counted_and_the_port_falls_back_to_the_kernels_queue() {
    let mut net =
        Net::with_config("xdp", "[[port]]\nname = 'lan2'\nrole = 'access'\nredirect = true");
    let [host, other] = ["node", "other"].map(|name| net.quiet_host(name));
    let (a, b) = (net.station(1, (&host, "lan")), net.station(2, (&host, "lan2")));
    let node = net.daemon(&host, "--access lan");
    // The bystander's interfaces have the same indices, in another namespace.
    let _stations = [(3, "lan"), (4, "lan2")].map(|(id, port)| net.station(id, (&other, port)));
    assert_eq!(other.ifindex("lan2").unwrap(), host.ifindex("lan2").unwrap());
    let bystander = net.daemon(&other, "--access lan");
    [&a, &b].iter().for_each(|station| station.announce_to(&[&node]));
    assert_eq!(node.port("lan2")["tx_way"], "redirect");

    let frame = frames::data(b.mac, a.mac, 60);
    until("the port to fall back", || {
        a.send(&frame);
        node.port("lan2")["tx_reason"] == "refused"
    });
    a.send(&frame);
    b.expect(&frame);
    let refused = node.count("drop_tx_refused", "xdp");
    assert!(refused > 0);
    assert_eq!(node.count("tx_packets", "xdp"), node.count("bridged", "xdp") - refused);
    assert_eq!(node.process.log().matches("WARN").count(), 1, "{}", node.process.log());
    assert!(node.warnings().contains(&"lan2 redirect".into()));
    assert_eq!(bystander.count("drop_tx_refused", "xdp"), 0);

    b.set_gro(true);
    node.ask("reload").unwrap();
    assert_eq!(node.port("lan2")["tx_way"], "redirect");
    assert!(!node.warnings().contains(&"lan2 redirect".into()));
}
