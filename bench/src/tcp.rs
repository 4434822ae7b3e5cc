//! iperf3 between two stock hosts, across a rig's nodes.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::{Host, Process};
use serde_json::Value;

use crate::rig::{DESTINATION, GATEWAYS, OUT, Rig, SOURCE, enable_gro};

const CLIENT: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

pub struct Tcp {
    _listener: Process,
    server: Host,
    /// The server's address.
    address: IpAddr,
    pub rig: Rig,
}

impl Tcp {
    /// The rig's tester is the client, and its `back` moves to a new host, the server.
    pub fn new(mut rig: Rig) -> Result<Self> {
        let server = rig.lab.host("server")?;
        rig.tester.ip(&format!("link set {} netns {}", rig.back, server.name()))?;
        for (host, port, address) in [(&rig.tester, OUT, CLIENT), (&server, &rig.back, SERVER)] {
            host.ip(&format!("address add {address}/24 dev {port}"))?;
            host.ip(&format!("link set {port} up"))?;
            enable_gro(host, port)?;
        }
        let listener = Process::spawn(
            server.command("iperf3").args(["--server", "--forceflush"]),
            &rig.lab.folder().join("iperf3.log"),
        )?;
        lab::wait_until("iperf3", Duration::from_secs(10), || {
            listener.log().contains("listening")
        })?;
        Ok(Self { _listener: listener, server, address: SERVER.into(), rig })
    }

    /// The client and the server, each with its port.
    fn ends(&self) -> [(&Host, &str); 2] {
        [(&self.rig.tester, OUT), (&self.server, &self.rig.back)]
    }

    pub fn set_hosts_mtu(&self, mtu: u16) -> Result<()> {
        self.ends()
            .iter()
            .try_for_each(|(host, port)| host.ip(&format!("link set {port} mtu {mtu}")).map(drop))
    }

    /// Makes the hosts talk IPv6 through nodes that are routers.
    pub fn use_routers(&mut self) -> Result<()> {
        let via = GATEWAYS[0];
        self.rig.tester.ip("-6 route delete local fd00::/8 dev lo")?;
        let sides = [(SOURCE, self.rig.macs.first), (DESTINATION, self.rig.macs.last)];
        for ((host, port), (address, router)) in self.ends().into_iter().zip(sides) {
            host.ip(&format!("address add {address}/128 dev {port} nodad"))?;
            host.ip(&format!("neighbour replace {via} lladdr {router} dev {port}"))?;
            host.ip(&format!("route add fd00::/8 via {via} dev {port}"))?;
        }
        self.address = DESTINATION.into();
        Ok(())
    }

    /// The Gbit/s that the server received over one second, the least that iperf3 takes.
    pub fn measure(&self) -> Result<f64> {
        let line =
            format!("iperf3 --client {} --time 1 --connect-timeout 20000 --json", self.address);
        let report: Value = serde_json::from_str(&self.rig.tester.run(&line)?)?;
        let rate = report["end"]["sum_received"]["bits_per_second"]
            .as_f64()
            .with_context(|| format!("iperf3 failed: {}", report["error"]))?;
        ensure!(rate > 0.0, "the connection opened, but no data reached the server");
        Ok(rate / 1e9)
    }
}
