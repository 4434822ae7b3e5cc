//! How many of something each port has, for its limits.

use fib::PortId;
use fib::layout::MAX_PORTS;

pub(super) struct Census([u32; MAX_PORTS]);

impl Default for Census {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Census {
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
