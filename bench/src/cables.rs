//! Making veth pairs behave as cables do, and a switch that has no room for a tunnel's header.
//!
//! A veth hands a 64 KB TCP packet to its peer in one piece, which no cable can. With segmentation
//! offload off, the sender cuts it into frames first. GRO is on at every receiver, as on a real
//! card: Linux may merge the frames again, and the veth takes XDP redirects from its peer.

use anyhow::{Context, Result, bail, ensure};
use dataplane::ethtool;
use lab::Host;
use serde_json::Value;

use crate::peers;
use crate::rig::{Rig, WEST};

/// Every way in which a veth could pass a large TCP packet whole, in a tunnel or not.
const SEGMENTATION: [&str; 7] = [
    "tx-tcp-segmentation",
    "tx-tcp6-segmentation",
    "tx-tcp-ecn-segmentation",
    "tx-tcp-mangleid-segmentation",
    "tx-tcp-accecn-segmentation",
    "tx-udp_tnl-segmentation",
    "tx-udp_tnl-csum-segmentation",
];
/// An Ethernet header with one VLAN tag.
const HEADER_LEN: u64 = 18;

/// Puts a Linux bridge with an MTU of 1500 into the link before the last node.
pub fn insert_switch(rig: &mut Rig) -> Result<()> {
    let switch = rig.lab.host("switch")?;
    let last = &rig.nodes[rig.nodes.len() - 1];
    switch.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
    peers::bridge(&switch)?;
    last.ip(&format!("link set {WEST} netns {}", switch.name()))?;
    lab::cable((&switch, "onward"), (last, WEST))?;
    for port in [WEST, "onward"] {
        switch.ip(&format!("link set {port} up mtu 1500 master bridge0"))?;
    }
    Ok(())
}

/// Turns segmentation offload off, and GRO on, at both ends of every link.
pub fn carry_single_frames(rig: &Rig) -> Result<()> {
    for_each_veth(rig, |host, port, _| {
        host.enter(|| {
            for feature in SEGMENTATION {
                ethtool::set_feature(port, feature, false)?;
            }
            ethtool::set_feature(port, "rx-gro", true)?;
            Ok(())
        })
    })
}

/// Turns checksum offload off on every link. XDP routers need that, because they would
/// forward an unfinished checksum as it is, and the receiver would then drop the packet.
pub fn finish_checksums(rig: &Rig) -> Result<()> {
    for_each_veth(rig, |host, port, _| {
        host.enter(|| Ok(ethtool::set_feature(port, "tx-checksum-ip-generic", false).map(drop)?))
    })
}

/// Fails if the packets that some port has sent were, on average, longer than a frame.
pub fn check_single_frames(rig: &Rig) -> Result<()> {
    for_each_veth(rig, |host, port, link| {
        let sent = &link["stats64"]["tx"];
        let [Some(bytes), Some(packets), Some(mtu)] =
            [&sent["bytes"], &sent["packets"], &link["mtu"]].map(Value::as_u64)
        else {
            bail!("ip gave no counters for {port}");
        };
        ensure!(
            bytes <= packets * (mtu + HEADER_LEN),
            "{port} in {} sent packets of {} bytes on average, which no cable carries",
            host.name(),
            bytes / packets.max(1)
        );
        Ok(())
    })
}

/// Calls `visit` with each veth's host, its name, and what `ip link` says of it.
fn for_each_veth(rig: &Rig, visit: impl Fn(&Host, &str, &Value) -> Result<()>) -> Result<()> {
    for host in rig.lab.hosts() {
        let links: Vec<Value> =
            serde_json::from_str(&host.ip("-json -stats link show type veth")?)?;
        // Some versions of ip print an empty object for each link of another type.
        for link in links.iter().filter(|link| link.get("ifname").is_some()) {
            visit(host, link["ifname"].as_str().context("a link has no name")?, link)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rig::{EAST, OUT};

    /// Sends TCP over one link, and returns whether that link passes for a cable.
    fn passes_for_a_cable(prepare: fn(&Rig) -> Result<()>) -> bool {
        let rig = Rig::new(1, 1500).unwrap();
        prepare(&rig).unwrap();
        rig.tester.ip(&format!("address add 10.0.0.1/24 dev {OUT}")).unwrap();
        rig.nodes[0].ip(&format!("address add 10.0.0.2/24 dev {}", rig.entry)).unwrap();
        lab::traffic::transfer(&rig.tester, &rig.nodes[0], [10, 0, 0, 2].into(), 1 << 22).unwrap();
        check_single_frames(&rig).is_ok()
    }

    #[test]
    fn a_link_that_passes_large_packets_whole_is_caught() {
        assert!(!passes_for_a_cable(|_| Ok(())));
        assert!(passes_for_a_cable(carry_single_frames));
    }

    #[test]
    fn the_switch_loses_frames_that_the_ports_have_room_for() {
        let mut rig = Rig::new(2, 1600).unwrap();
        insert_switch(&mut rig).unwrap();
        rig.nodes[1].ip(&format!("link set {WEST} mtu 1600")).unwrap();
        let [from, to] = [(0, EAST), (1, WEST)]
            .map(|(node, port)| lab::Tap::open(&rig.nodes[node], port).unwrap());
        let passes = |len: usize| {
            let mut frame = crate::frames::learning_frame(wire::Mac(from.mac()));
            frame.resize(len, 0);
            // The bridge may take a second to open a port that has just gained carrier.
            (0..20).any(|_| {
                from.send(&frame).unwrap();
                to.receive(std::time::Duration::from_millis(100), |it| it == frame).is_some()
            })
        };
        assert_eq!([1514, 1540].map(passes), [true, false]);
    }
}
