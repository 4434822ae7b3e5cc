//! The demo's check that XDP, and not the AF_XDP workers, carried the traffic.

use anyhow::{Result, ensure};
use fib::Counter;

use super::network::Site;
use crate::console::print;
use crate::rows::CounterRow;
use crate::socket::TableName;

/// The workers must see only a few frames, such as a connection's first ones.
const LEAST_PERCENT_IN_XDP: f64 = 99.0;

/// What the XDP program of one node did with the frames that reached it.
#[derive(Clone, Copy)]
pub struct Frames {
    forwarded: u64,
    to_workers: u64,
}

impl Frames {
    /// Reads the totals since the daemon started.
    pub fn count(site: &Site) -> Result<Self> {
        let rows: Vec<CounterRow> = site.show(TableName::Counters)?.parse()?;
        let total = |counters: &[Counter]| -> u64 {
            let rows = rows.iter().filter(|row| counters.iter().any(|it| row.counter == it.name()));
            rows.map(|row| row.xdp).sum()
        };
        Ok(Self {
            forwarded: total(&[
                Counter::Pushed,
                Counter::Switched,
                Counter::Popped,
                Counter::Bridged,
            ]),
            to_workers: total(&[Counter::ToWorkers]),
        })
    }
}

/// Prints XDP's share of a node's frames since `before`, and fails if that share is too small.
pub fn report(site: &Site, before: Frames) -> Result<()> {
    let now = Frames::count(site)?;
    let xdp = now.forwarded.saturating_sub(before.forwarded);
    let workers = now.to_workers.saturating_sub(before.to_workers);
    let percent = 100.0 * xdp as f64 / (xdp + workers).max(1) as f64;
    print(&format!(
        "node {}: {xdp} frames in XDP ({percent:.2}%), {workers} to the AF_XDP workers\n",
        site.id
    ))?;
    ensure!(
        percent >= LEAST_PERCENT_IN_XDP,
        "XDP should have carried at least {LEAST_PERCENT_IN_XDP}% of the frames at node {}. \
         The notes on its ports may say why it did not:\n{}",
        site.id,
        site.show(TableName::Ports)?.to_text()
    );
    Ok(())
}
