//! The demo's namespaces and daemons.

use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dataplane::ethtool;
use lab::{Host, Lab, Process, Signal};
use serde::de::DeserializeOwned;

use crate::socket::{self, TableName};
use crate::table::Table;

const IDS: [u8; 3] = [1, 5, 9];
const TIMEOUT: Duration = Duration::from_secs(8);

/// An Rbridge and its terminal.
pub struct Site {
    pub id: u8,
    pub terminal: Host,
    /// The terminal's IPv4 and IPv6 addresses.
    pub addresses: [IpAddr; 2],
    /// What follows `rbridge` on the daemon's command line, apart from the control socket.
    pub arguments: String,
    node: Host,
    socket: PathBuf,
    daemon: Process,
}

pub struct Network {
    pub sites: [Site; 3],
    /// This field is dropped after the sites, so that the daemons end before their namespaces are removed.
    lab: Lab,
}

impl Network {
    pub fn build() -> Result<Self> {
        let mut lab = Lab::new("rbdemo")?;
        let [a, b, c] = IDS.map(|id| lab.host(&format!("node{id}")).map(|host| (id, host)));
        let nodes = [a?, b?, c?];
        for (index, (id, node)) in nodes.iter().enumerate() {
            // The nodes' own kernels must send no IPv6 on these links.
            node.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
            for (other_id, other) in &nodes[..index] {
                lab::cable((node, &format!("to{other_id}")), (other, &format!("to{id}")))?;
            }
        }
        let [a, b, c] = nodes.map(|(id, node)| Site::build(&mut lab, id, node));
        Ok(Self { sites: [a?, b?, c?], lab })
    }

    /// Stops the daemons as an operator would, and removes everything.
    pub fn stop(mut self) -> Result<()> {
        self.sites.iter().try_for_each(|site| site.daemon.signal(Signal::SIGTERM))?;
        for site in &mut self.sites {
            let status = site.daemon.wait(Duration::from_secs(5))?;
            ensure!(
                status.success(),
                "node {} ended with {status}:\n{}",
                site.id,
                site.daemon.log()
            );
        }
        Ok(())
    }

    /// Leaves everything running. Returns how to explore it and how to remove it.
    pub fn keep(self) -> Result<String> {
        let folder = self.lab.folder();
        let program = std::env::current_exe()?;
        let script = folder.join("remove");
        let removal = self.lab.hosts().iter().map(|host| {
            format!("ip netns pids {0} | xargs -r kill\nip netns delete {0}\n", host.name())
        });
        fs::write(&script, removal.collect::<String>() + &format!("rm -r {}\n", folder.display()))?;

        let [one, _, nine] = &self.sites;
        let advice = format!(
            "\n  sudo {} show nodes --socket {}\n  sudo ip netns exec {} ping {}\n  sudo ip -n {} link set to9 down\n\n\
             The sockets and logs are in {}. To remove it all:\n\n  sudo sh {}\n",
            program.display(),
            one.socket.display(),
            one.terminal.name(),
            nine.addresses[0],
            one.node.name(),
            folder.display(),
            script.display(),
        );
        self.sites.into_iter().for_each(|site| site.daemon.keep());
        self.lab.keep();
        Ok(advice)
    }
}

impl Site {
    fn build(lab: &mut Lab, id: u8, node: Host) -> Result<Self> {
        let terminal = lab.host(&format!("terminal{id}"))?;
        lab::cable((&node, "lan"), (&terminal, "eth0"))?;
        // A veth takes frames from XDP only if its peer has GRO, as a real card always does.
        terminal.enter(|| Ok(ethtool::set_feature("eth0", "rx-gro", true)?))?;
        let v4 = IpAddr::from([10, 0, 0, id]);
        let v6 = IpAddr::from([0xfd00, 0, 0, 0, 0, 0, 0, u16::from(id)]);
        terminal.ip(&format!("address add {v4}/24 dev eth0"))?;
        terminal.ip(&format!("address add {v6}/64 dev eth0 nodad"))?;

        let links: String =
            IDS.iter().filter(|other| **other != id).map(|other| format!("to{other} ")).collect();
        // The daemon could choose its own ID, but a short one is easier to read in the tables.
        let arguments = format!("run {links}lan --node-id {id}");
        let socket = lab.folder().join(format!("node{id}.sock"));
        let mut command = node.command(std::env::current_exe()?);
        command.args(arguments.split(' ')).arg("--socket").arg(&socket);
        let daemon = Process::spawn(&mut command, &lab.folder().join(format!("node{id}.log")))?;
        Ok(Self { id, terminal, addresses: [v4, v6], arguments, node, socket, daemon })
    }

    pub fn show(&self, table: TableName) -> Result<Table> {
        socket::show(&self.socket, table)
    }

    /// Waits until the rows of a table satisfy `wanted`.
    pub fn wait<R: DeserializeOwned>(
        &self,
        what: &str,
        table: TableName,
        wanted: impl Fn(&[R]) -> bool,
    ) -> Result<()> {
        lab::wait_for(what, TIMEOUT, || wanted(&self.show(table).ok()?.parse().ok()?).then_some(()))
            .with_context(|| format!("node {} failed; it logged:\n{}", self.id, self.daemon.log()))
    }

    pub fn set_link(&self, to: &Self, up: bool) -> Result<()> {
        self.node.ip(&format!("link set to{} {}", to.id, if up { "up" } else { "down" })).map(drop)
    }
}
