//! What Linux offers for the same jobs.

use anyhow::Result;
use aya::programs::XdpMode;
use ipnet::Ipv6Net;
use lab::Host;

use crate::programs::Attached;
use crate::rig::{EAST, GATEWAYS, Rig, SOURCE, WEST};

/// The kernel's own IPv6 forwarding, with the routes spread over the gateways.
pub fn linux_router(rig: &mut Rig, routes: &[Ipv6Net]) -> Result<()> {
    let node = &rig.nodes[0];
    let mac = rig.macs.back;
    node.sysctl("ipv6/conf/all/forwarding", "1")?;
    let neighbors = GATEWAYS
        .iter()
        .map(|gateway| format!("neighbour replace {gateway} lladdr {mac} dev {EAST}\n"));
    let routes = routes
        .iter()
        .zip(GATEWAYS.iter().cycle())
        .map(|(prefix, via)| format!("route add {prefix} via {via} dev {EAST}\n"));
    let file = rig.lab.write("routes", neighbors.chain(routes).collect::<String>())?;
    node.ip(&format!("-6 -batch {}", file.display())).map(drop)
}

/// An XDP program that forwards by `bpf_fib_lookup`.
pub fn xdp_with_kernel_fib(rig: &mut Rig, routes: &[Ipv6Net]) -> Result<()> {
    linux_router(rig, routes)?;
    let program = rig.nodes[0].enter(|| Attached::new("kernel_fib", &rig.entry))?;
    rig.parts.push(Box::new(program));
    Ok(())
}

/// Every node of the row is an IPv6 router that forwards by `bpf_fib_lookup`. It has two routes:
/// the tester's source address lies to the west, and the lab's other addresses lie to the east.
pub fn xdp_routers(rig: &mut Rig, mode: XdpMode) -> Result<()> {
    let via = GATEWAYS[0];
    for index in 0..rig.nodes.len() {
        let node = rig.nodes[index].clone();
        node.sysctl("ipv6/conf/all/forwarding", "1")?;
        for (port, mac, prefix) in [
            (rig.west_port(index).to_owned(), rig.mac_west_of(index)?, SOURCE.to_string()),
            (EAST.into(), rig.mac_east_of(index)?, "fd00::/8".into()),
        ] {
            node.ip(&format!("neighbour replace {via} lladdr {mac} dev {port}"))?;
            node.ip(&format!("route add {prefix} via {via} dev {port}"))?;
            rig.parts.push(Box::new(node.enter(|| Attached::in_mode("kernel_fib", &port, mode))?));
        }
    }
    Ok(())
}

/// Makes a bridge named `bridge0`, with nothing turned on that would slow it.
pub fn bridge(host: &Host) -> Result<()> {
    // A kernel without bridge netfilter has none of these, and none of their cost.
    for table in ["iptables", "ip6tables", "arptables"] {
        let _ = host.sysctl(&format!("bridge/bridge-nf-call-{table}"), "0");
    }
    // The ageing time is an hour, because the tester's terminals are mostly silent.
    host.ip("link add bridge0 up type bridge mcast_snooping 0 ageing_time 360000").map(drop)
}

/// A bridge at each end of three nodes, joined by VXLAN through the middle one, which routes.
/// The tunnel carries packets of up to `mtu`. It has one remote end, so only the bridges need to learn.
pub fn vxlan(rig: &Rig, mtu: u16) -> Result<()> {
    let nodes = &rig.nodes;
    nodes[1].sysctl("ipv4/ip_forward", "1")?;
    for (node, own, other, core, access, facing) in
        [(&nodes[0], 1, 2, EAST, &*rig.entry, WEST), (&nodes[2], 2, 1, WEST, EAST, EAST)]
    {
        nodes[1].ip(&format!("address add 10.255.{own}.2/24 dev {facing}"))?;
        bridge(node)?;
        let lines = [
            format!("address add 10.255.{own}.1/24 dev {core}"),
            format!("route add 10.255.{other}.0/24 via 10.255.{own}.2"),
            format!(
                "link add vxlan0 up mtu {mtu} master bridge0 type vxlan id 1 remote 10.255.{other}.1 dstport 4789 noudpcsum nolearning"
            ),
            format!("link set {access} master bridge0"),
        ];
        lines.iter().try_for_each(|line| node.ip(line).map(drop))?;
    }
    Ok(())
}
