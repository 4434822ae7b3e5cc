//! The simulator: the daemon's protocol and forwarding code, many times over, on a virtual clock.
//!
//! A [`Map`] says what is linked to what. A [`Network`] gives each of its nodes a WMRP,
//! a FIB and a pipeline, and runs them on a [`testnet`] network, whose links delay, lose and break.
//! An [`Audit`] walks the FIBs, and compares what it finds with shortest paths of its own.
//! A [`Scenario`] takes a network from a cold start, through some activity, to rest, and
//! gives a [`Report`]. A [`LoadngScenario`] runs LOADng routers on a map instead.
//!
//! Everything random comes from the seed, so a run can be repeated, on any number of threads.

mod activity;
mod audit;
mod chart;
mod effects;
mod loadng;
mod map;
mod network;
mod report;
mod scenario;

use std::time::{Duration, Instant};

pub use activity::Activity;
pub use audit::Audit;
pub use effects::Effects;
pub use loadng::{LoadngReport, LoadngScenario};
pub use map::{Link, Map, parse_rate};
pub use network::{Action, Break, Delivery, Network, Setup};
pub use report::Report;
pub use scenario::Scenario;

/// Virtual time, in milliseconds, which is also how finely the daemon's timers run.
pub type Millis = u64;

const SECOND: Millis = 1000;

fn seconds(time: Millis) -> f64 {
    time as f64 / SECOND as f64
}

/// Rounds a deadline up to a whole millisecond since `start`, and to a time after `now`.
fn next_tick(start: Instant, now: Instant, deadline: Instant) -> Instant {
    let time: Duration = deadline.max(now + Duration::from_nanos(1)) - start;
    start + Duration::new(time.as_secs(), time.subsec_nanos().next_multiple_of(1_000_000))
}
