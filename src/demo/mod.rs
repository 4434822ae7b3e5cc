//! `rbridge demo`: a triangle of real daemons in namespaces, which carries traffic and loses a link.

mod engines;
mod network;

use std::time::Instant;

use anyhow::Result;
use lab::traffic;

use crate::console::{Interruption, print};
use crate::rows::{Duty, NodeRow, PortRow};
use crate::socket::TableName;
use engines::Frames;
use network::Network;

const TRANSFER_BYTES: usize = 64 << 20;

const PICTURE: &str = "\
    terminal           terminal
        |                  |
     node 1 ----------- node 9
           \\           /
            `- node 5 -'
                 |
              terminal";

pub fn run(keep: bool) -> Result<()> {
    let interruption = Interruption::catch()?;
    let step = |title: &str| interruption.check().and_then(|()| print(&format!("\n== {title}\n")));

    step("Three Rbridges in network namespaces, with a terminal each")?;
    print(&format!("\n    {PICTURE}\n"))?;
    let started = Instant::now();
    let network = Network::build()?;
    let [one, five, nine] = &network.sites;
    print("\nEvery link is made with an MTU of 1500, and there is no configuration file.\n\n")?;
    for site in &network.sites {
        print(&format!("node {}$ rbridge {}\n", site.id, site.arguments))?;
        site.wait("a route to both other nodes", TableName::Nodes, |nodes: &[NodeRow]| {
            nodes.len() == 2 && nodes.iter().all(|it| it.hops == 1)
        })?;
        site.wait("the terminal's port to forward", TableName::Ports, |ports: &[PortRow]| {
            ports.iter().any(|it| it.port == "lan" && it.duty == Some(Duty::Forwarding))
        })?;
    }
    print(&format!("\nBuilt and converged in {:.1} s.\n", started.elapsed().as_secs_f64()))?;

    step("Terminals talk, over IPv4 and IPv6")?;
    let before = network.sites.iter().map(Frames::count).collect::<Result<Vec<Frames>>>()?;
    for (from, to) in [(one, nine), (one, five), (five, nine)] {
        for address in to.addresses {
            let rate = traffic::transfer(&from.terminal, &to.terminal, address, TRANSFER_BYTES)?;
            print(&format!(
                "terminal {} -> {address:10} {} MiB over TCP, intact, at {:.1} Gbit/s\n",
                from.id,
                TRANSFER_BYTES >> 20,
                rate / 1e9
            ))?;
        }
    }

    step("Which engine carried that TCP, by each node's counters")?;
    for (site, before) in network.sites.iter().zip(before) {
        engines::report(site, before)?;
    }

    step("What node 1 knows")?;
    for table in [TableName::Ports, TableName::Nodes, TableName::Terminals, TableName::Bindings] {
        print(&format!(
            "\n$ rbridge show {}\n{}",
            format!("{table:?}").to_lowercase(),
            one.show(table)?.to_text()
        ))?;
    }

    step("Cutting the link from node 1 to node 9, under a stream of 1,000 packets a second")?;
    let stream = traffic::stream(&one.terminal, &nine.terminal, nine.addresses[0], || {
        one.set_link(nine, false)
    })?;
    one.wait("a route to node 9 through node 5", TableName::Nodes, |nodes: &[NodeRow]| {
        nodes.iter().any(|it| it.node_id == 9 && it.hops == 2)
    })?;
    print(&format!("\n$ rbridge show nodes\n{}", one.show(TableName::Nodes)?.to_text()))?;
    let gap = stream.longest_gap.as_secs_f64() * 1e3;
    let (lost, sent) = (stream.lost, stream.sent);
    print(&format!(
        "\nOutage: the longest gap was {gap:.1} ms, and {lost} of {sent} packets were lost.\n"
    ))?;

    if keep {
        step("The link is back, and the network is yours")?;
        one.set_link(nine, true)?;
        return print(&network.keep()?);
    }
    step("Cleaning up")?;
    network.stop()?;
    print("Every step passed.\n")
}
