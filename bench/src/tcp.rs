//! iperf3 between two stock hosts, across a rig's nodes.

use std::time::Duration;

use anyhow::{Context, Result};
use dataplane::ethtool;
use lab::{Host, Process};
use serde_json::Value;

use crate::rig::{OUT, Rig};

pub struct Tcp {
    _server: Process,
    client: Host,
    _rig: Rig,
}

impl Tcp {
    /// The rig's tester is the client, and its `back` moves to a new host, the server.
    pub fn new(mut rig: Rig) -> Result<Self> {
        let (client, server, back) = (rig.tester.clone(), rig.lab.host("server")?, &rig.back);
        client.ip(&format!("link set {back} netns {}", server.name()))?;
        for (host, port, number) in [(&client, OUT, 1), (&server, back, 2)] {
            host.ip(&format!("address add 10.0.0.{number}/24 dev {port}"))?;
            host.ip(&format!("link set {port} up"))?;
            host.enter(|| Ok(ethtool::set_feature(port, "rx-gro", true)?))?;
        }
        let listener = Process::spawn(
            server.command("iperf3").args(["--server", "--forceflush"]),
            &rig.lab.folder().join("iperf3.log"),
        )?;
        lab::wait_for("iperf3", Duration::from_secs(10), || {
            listener.log().contains("listening").then_some(())
        })?;
        Ok(Self { _server: listener, client, _rig: rig })
    }

    /// Gbit/s over one second, the least that iperf3 takes.
    pub fn measure(&self) -> Result<f64> {
        let report: Value = serde_json::from_str(
            &self.client.run("iperf3 --client 10.0.0.2 --time 1 --connect-timeout 10000 --json")?,
        )?;
        let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
        Ok(rate.with_context(|| format!("iperf3 failed: {}", report["error"]))? / 1e9)
    }
}
