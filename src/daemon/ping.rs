//! The daemon's side of `rbridge ping` and `rbridge traceroute`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use control::wmrp::Wmrp;
use serde_json::json;
use wire::NodeId;

use super::Daemon;
use crate::table::Table;

const PATIENCE: Duration = Duration::from_secs(1);

impl Daemon {
    pub(super) fn ping(&self, node: NodeId, ttl: u8, flow: u8) -> Result<Table> {
        ensure!(node != self.view_wmrp(Wmrp::status).node, "node {node} is this node");
        let answer = self.wmrp.call(move |wmrp| wmrp.ping(node, ttl, flow));
        let answer = answer.with_context(|| {
            format!("there is no path to node {node}: see `rbridge show nodes`")
        })?;
        let row = answer.recv_timeout(PATIENCE).ok().map(|pong| {
            [
                json!(pong.from.get()),
                json!(pong.hops),
                json!(pong.round_trip.as_micros() as f64 / 1000.0),
            ]
        });
        Ok(Table::new(["node_id", "hops", "rtt_ms"], row))
    }
}
