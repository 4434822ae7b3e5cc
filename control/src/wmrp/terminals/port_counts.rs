//! A count for each port, with which its limits on terminals and bindings are enforced.

use fib::PortId;
use fib::layout::MAX_PORTS;

pub(super) struct PortCounts([u32; MAX_PORTS]);

impl Default for PortCounts {
    fn default() -> Self {
        Self([0; _])
    }
}

impl PortCounts {
    pub fn get(&self, port: PortId) -> usize {
        self.0[port.index()] as usize
    }

    pub fn add(&mut self, port: PortId) {
        self.0[port.index()] += 1;
    }

    pub fn remove(&mut self, port: PortId) {
        self.0[port.index()] -= 1;
    }
}
