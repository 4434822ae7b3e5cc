//! A worker's counters.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fib::layout::MAX_PORTS;
use fib::{Counters, PortId};

/// One worker's counters. Only that worker writes them, so no locked instruction is needed.
pub struct WorkerCounters([[AtomicU64; Counters::SLOTS]; MAX_PORTS]);

impl WorkerCounters {
    pub fn new() -> Self {
        Self([const { [const { AtomicU64::new(0) }; _] }; _])
    }

    #[inline]
    pub(super) fn add(&self, port: PortId, slot: usize, amount: u64) {
        let counter = &self.0[port.index()][slot];
        counter.store(counter.load(Relaxed) + amount, Relaxed);
    }

    pub fn read(&self, port: PortId) -> impl Iterator<Item = u64> {
        self.0[port.index()].iter().map(|counter| counter.load(Relaxed))
    }
}
