//! How long a 1 kHz stream stops when a daemon on its path is restarted.

use std::net::Ipv6Addr;
use std::time::Duration;

use anyhow::Result;
use lab::{Host, Lab, Process, Signal, traffic};

use crate::Product;
use crate::rig::enable_gro;

const TIMEOUT: Duration = Duration::from_secs(60);
const RECEIVER: Ipv6Addr = Ipv6Addr::new(0xfd00, 9, 0, 0, 0, 0, 0, 9);

/// A sender, a row of nodes, and a receiver.
pub struct Row {
    daemons: Vec<Process>,
    /// The middle node, and its flags.
    subject: (Host, String),
    sender: Host,
    receiver: Host,
    lab: Lab,
}

impl Row {
    /// Three mesh nodes, or one router with a static route.
    pub fn new(product: &Product, is_mesh: bool) -> Result<Self> {
        let mut lab = Lab::new("rbbench")?;
        let names = if is_mesh {
            &["sender", "n1", "n2", "n3", "receiver"][..]
        } else {
            &["sender", "n1", "receiver"]
        };
        let hosts = names.iter().map(|name| lab.host(name)).collect::<Result<Vec<Host>>>()?;
        hosts.iter().try_for_each(|host| host.sysctl("ipv6/conf/default/accept_dad", "0"))?;
        hosts.windows(2).try_for_each(|pair| lab::cable((&pair[0], "east"), (&pair[1], "west")))?;
        let (sender, receiver) = (&hosts[0], &hosts[hosts.len() - 1]);
        let nodes = &hosts[1..hosts.len() - 1];
        enable_gro(receiver, "west")?;
        receiver.ip(&format!("address add {RECEIVER}/64 dev west"))?;

        let flags: Vec<String> = if is_mesh {
            sender.ip("address add fd00:9::1/64 dev east")?;
            ["--access west --core east", "--core west --core east", "--core west --access east"]
                .map(String::from)
                .into()
        } else {
            for (host, address, port) in [
                (sender, "1::2", "east"),
                (&nodes[0], "1::1", "west"),
                (&nodes[0], "2::1", "east"),
                (receiver, "2::2", "west"),
            ] {
                host.ip(&format!("address add fd00:{address}/64 dev {port}"))?;
            }
            sender.ip("route add default via fd00:1::1")?;
            let config = "port = [{ name = 'west', role = 'routed' }, { name = 'east', role = 'routed' }]\n\
                route = [{ prefix = 'fd00:9::/32', via = 'fd00:2::2' }]";
            vec![format!("--config {}", lab.write("router.toml", config)?.display())]
        };
        let daemons = nodes.iter().zip(&flags).map(|(node, flags)| product.run(&lab, node, flags));
        let daemons = daemons.collect::<Result<Vec<Process>>>()?;
        if is_mesh {
            product.wait_for_row(&lab, &nodes[0], TIMEOUT)?;
        }
        let subject = (nodes[nodes.len() / 2].clone(), flags[nodes.len() / 2].clone());
        Ok(Self { daemons, subject, sender: sender.clone(), receiver: receiver.clone(), lab })
    }

    /// Returns the longest gap in milliseconds, and the datagrams lost.
    pub fn measure(&mut self, product: &Product, signal: Signal) -> Result<(f64, u64)> {
        let Self { daemons, subject: (node, flags), lab, .. } = self;
        let middle = daemons.len() / 2;
        let daemon = &mut daemons[middle];
        let stream = traffic::stream(&self.sender, &self.receiver, RECEIVER.into(), || {
            daemon.signal(signal)?;
            daemon.wait(TIMEOUT)?;
            *daemon = product.run(lab, node, flags)?;
            lab::wait_for("the new tables", TIMEOUT, || {
                (product.show(lab, node, "status").ok()?[0]["restarting"] == false).then_some(())
            })
        })?;
        Ok((stream.longest_gap.as_secs_f64() * 1e3, stream.lost.into()))
    }
}
