//! What the listener knows of the daemon.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::show::Graph;
use crate::socket::{Answer, Request, TableName};

/// The daemon is left in peace for this long after each snapshot.
const LIFETIME: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
pub struct Port {
    pub port: String,
    pub role: String,
    pub state: String,
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Neighbor {
    pub node_id: u32,
    pub port: String,
    pub mac: String,
    pub state: String,
    pub cost: Option<u16>,
    pub loss_percent: Option<u8>,
    pub rtt_ms: Option<f64>,
}

#[derive(Deserialize)]
pub struct OspfNeighbor {
    pub port: String,
    pub state: String,
}

#[derive(Deserialize)]
pub struct Counter {
    pub port: String,
    pub counter: String,
    pub xdp: u64,
    pub af_xdp: u64,
    pub control: u64,
}

impl Counter {
    pub fn total(&self) -> u64 {
        // XDP sees every frame that arrives, and the others see some of the same.
        if self.counter.starts_with("rx_") {
            self.xdp
        } else {
            self.xdp + self.af_xdp + self.control
        }
    }
}

#[derive(Deserialize)]
pub struct Fib {
    pub routes: u64,
    pub max_routes: u64,
}

pub struct Snapshot {
    /// When the counters were read.
    pub age_of_listener: Duration,
    pub counters: Vec<Counter>,
    pub id_conflict: bool,
    pub graph: Graph,
    /// How many each node has.
    pub terminals: BTreeMap<u32, usize>,
    pub ports: Vec<Port>,
    pub neighbors: Vec<Neighbor>,
    pub ospf_neighbors: Vec<OspfNeighbor>,
    pub fib: Fib,
}

pub struct Cache {
    answer: Arc<Answer>,
    started: Instant,
    last: Mutex<Option<(Instant, Arc<Snapshot>)>>,
}

impl Cache {
    pub fn new(answer: Arc<Answer>) -> Self {
        Self { answer, started: Instant::now(), last: Mutex::new(None) }
    }

    pub fn get(&self) -> Result<Arc<Snapshot>> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, snapshot)) = last.as_ref().filter(|(at, _)| at.elapsed() < LIFETIME) {
            return Ok(snapshot.clone());
        }
        let snapshot = Arc::new(self.take()?);
        *last = Some((Instant::now(), snapshot.clone()));
        Ok(snapshot)
    }

    fn take(&self) -> Result<Snapshot> {
        #[derive(Deserialize)]
        struct Terminal {
            node_id: u32,
        }
        let show = |table: TableName| (self.answer)(Request::Show(table, None));
        let mut terminals = BTreeMap::new();
        for Terminal { node_id } in show(TableName::Terminals)?.parse()? {
            *terminals.entry(node_id).or_default() += 1;
        }
        let status = show(TableName::Status)?;
        Ok(Snapshot {
            counters: show(TableName::Counters)?.parse()?,
            age_of_listener: self.started.elapsed(),
            id_conflict: status.objects().iter().any(|row| row["id_conflict"] == true),
            graph: Graph::new(&status, &show(TableName::Topology)?)?,
            terminals,
            ports: show(TableName::Ports)?.parse()?,
            neighbors: show(TableName::Neighbors)?.parse()?,
            // It has no table while it is not running.
            ospf_neighbors: show(TableName::Ospf).unwrap_or_default().parse()?,
            fib: show(TableName::Fib)?.parse()?.pop().context("the daemon has no FIB")?,
        })
    }
}
