//! One stream in, and copies out of several ports.

use std::net::Ipv6Addr;

use anyhow::{Context, Result, ensure};
use wire::Mac;

use super::{Bench, Contender};
use crate::frames::{Head, SMALLEST};
use crate::report::Comparison;
use crate::rig::{EAST, Loop, Rig, SOURCE};

const RBRIDGE: &str = "rbridge";
const BRIDGE: &str = "Linux bridge with snooping";
const MANY: usize = 10_000;
/// A port that has no listener, and must get nothing.
const IDLE: &str = "idle";

impl Bench<'_> {
    pub(super) fn multicast(&mut self) -> Result<()> {
        let many = ["rbridge, one group", "rbridge, 10,000 groups"];
        let against_linux =
            [1, 4, 8].map(|ports| (ports, self.contenders(&[RBRIDGE], &[BRIDGE]), BRIDGE));
        let against_itself = [1, 4].map(|ports| (ports, self.contenders(&many, &[]), many[0]));
        for (ports, contenders, baseline) in against_linux.into_iter().chain(against_itself) {
            let loops = self.set_up(&contenders, |contender| {
                fan_out(contender, ports, if contender.name == many[1] { MANY } else { 1 })
            })?;
            let plural = if ports == 1 { "" } else { "s" };
            let title = format!("Multicast to {ports} port{plural}, frames in");
            let comparison = Comparison::new("multicast", &title, "Mpps", baseline);
            self.throughput(comparison, &loops, &[SMALLEST], self.options.rounds)?;
            loops.iter().try_for_each(|(contender, it)| {
                check_copies(&it.rig, ports).context(contender.label())
            })?;
        }
        Ok(())
    }
}

/// The copy on `EAST` closes the loop. The others end at the tester's kernel, which counts them.
fn fan_out(contender: Contender<'_>, ports: usize, groups: usize) -> Result<Loop> {
    let mut rig = Rig::new(1, 1500)?;
    let listening: Vec<String> = sinks(ports).chain([EAST.into()]).collect();
    rig.tester.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
    for port in sinks(ports).chain([IDLE.into()]) {
        lab::cable((&rig.nodes[0], &port), (&rig.tester, &port))?;
    }
    let groups: Vec<Ipv6Addr> = (1..=groups as u128)
        .map(|number| Ipv6Addr::from_bits(0xff05 << 112 | 1 << 32 | number))
        .collect();
    if contender.name == BRIDGE {
        snooping_bridge(&rig, &listening, &groups)?;
    } else {
        contender.product.fan_out(&mut rig, &listening, IDLE, &groups)?;
    }
    // Both contenders forward by the IPv6 address, so one Ethernet address serves all groups.
    let head = Head::ipv6(Mac::of_group(groups[0]), rig.macs.out, SOURCE, 64);
    rig.close([head.clone(), head], &groups)
}

fn sinks(ports: usize) -> impl Iterator<Item = String> {
    (1..ports).map(|number| format!("sink{number}"))
}

fn snooping_bridge(rig: &Rig, listening: &[String], groups: &[Ipv6Addr]) -> Result<()> {
    let node = &rig.nodes[0];
    // A kernel without bridge netfilter has no such setting, and none of its cost.
    let _ = node.sysctl("bridge/bridge-nf-call-ip6tables", "0");
    node.ip("link add bridge0 type bridge mcast_snooping 1 mcast_hash_max 65536 mcast_query_response_interval 1")?;
    for port in listening.iter().map(String::as_str).chain([&*rig.entry, IDLE]) {
        node.ip(&format!("link set {port} master bridge0"))?;
        node.ip(&format!("link set {port} type bridge_slave mcast_flood off"))?;
    }
    node.ip("link set bridge0 up")?;
    node.ip("address add fe80::1/64 dev bridge0 nodad")?;
    // The bridge snoops only if there is a querier.
    node.ip("link set bridge0 type bridge mcast_querier 1")?;
    let entries = listening.iter().flat_map(|port| {
        groups
            .iter()
            .map(move |group| format!("mdb add dev bridge0 port {port} grp {group} permanent\n"))
    });
    let file = rig.lab.write("groups", entries.collect::<String>())?;
    node.run(&format!("bridge -batch {}", file.display())).map(drop)
}

/// Checks that every listener got nearly all of the loop's frames, and the idle port almost none.
fn check_copies(rig: &Rig, ports: usize) -> Result<()> {
    let table = rig.tester.run("cat /proc/net/dev")?;
    let received = |port: &str| -> Result<u64> {
        let counts =
            table.lines().find_map(|line| line.trim_start().strip_prefix(port)?.strip_prefix(':'));
        Ok(counts
            .and_then(|it| it.split_whitespace().nth(1))
            .context("cannot read a port's counters")?
            .parse()?)
    };
    let (looped, stray) = (received(&rig.back)?, received(IDLE)?);
    ensure!(stray < 100, "{stray} frames went to a port with no listener");
    sinks(ports).try_for_each(|port| {
        let copies = received(&port)?;
        ensure!(
            copies + looped / 100 + 100 >= looped,
            "{port} got only {copies} of {looped} frames"
        );
        Ok(())
    })
}
