//! The daemon's side of `rbridge ping` and `rbridge traceroute`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use control::wmrp::Wmrp;
use wire::NodeId;

use super::{Daemon, show};
use crate::rows::PingRow;
use crate::table::Table;

const REPLY_TIMEOUT: Duration = Duration::from_secs(1);

impl Daemon {
    pub(super) fn ping(&self, node: NodeId, ttl: u8, flow: u8) -> Result<Table> {
        ensure!(node != self.view_wmrp(Wmrp::status).node, "node {node} is this node");
        let answer = self.wmrp.call(move |wmrp| wmrp.ping(node, ttl, flow));
        let answer = answer.with_context(|| {
            format!("there is no path to node {node}: see `rbridge show nodes`")
        })?;
        Ok(Table::of(answer.recv_timeout(REPLY_TIMEOUT).ok().map(|pong| PingRow {
            node_id: Some(pong.from.get()),
            hops: Some(pong.hops),
            rtt_ms: Some(show::millis(pong.round_trip)),
        })))
    }
}
