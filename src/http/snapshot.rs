//! A cached copy of the daemon's tables, which all HTTP requests share.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::rows::{
    CounterRow, FibRow, NeighborRow, OspfNeighborRow, PortRow, StatusRow, TerminalRow,
};
use crate::show::Graph;
use crate::socket::{Answer, Request, TableName};

/// A snapshot is reused for this long.
const LIFETIME: Duration = Duration::from_millis(500);

pub struct Snapshot {
    /// How long the listener had run when the counters were read.
    pub age_of_listener: Duration,
    pub counters: Vec<CounterRow>,
    pub id_conflict: bool,
    pub graph: Graph,
    /// The number of terminals at each node.
    pub terminals: BTreeMap<u32, usize>,
    pub ports: Vec<PortRow>,
    pub neighbors: Vec<NeighborRow>,
    pub ospf_neighbors: Vec<OspfNeighborRow>,
    pub fib: FibRow,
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
        let show = |table: TableName| (self.answer)(Request::Show(table, None));
        let mut terminals = BTreeMap::new();
        for TerminalRow { node_id, .. } in show(TableName::Terminals)?.parse()? {
            *terminals.entry(node_id).or_default() += 1;
        }
        let status: StatusRow = show(TableName::Status)?.only_row()?;
        Ok(Snapshot {
            counters: show(TableName::Counters)?.parse()?,
            age_of_listener: self.started.elapsed(),
            id_conflict: status.id_conflict,
            graph: Graph::new(&status, &show(TableName::Topology)?)?,
            terminals,
            ports: show(TableName::Ports)?.parse()?,
            neighbors: show(TableName::Neighbors)?.parse()?,
            // OSPF has no table while it is not running.
            ospf_neighbors: show(TableName::Ospf).unwrap_or_default().parse()?,
            fib: show(TableName::Fib)?.only_row()?,
        })
    }
}
