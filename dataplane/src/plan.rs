//! How many workers to run, where, and with how many buffers.

use anyhow::{Result, ensure};

use crate::privileges;
use crate::sys::umem::CHUNK_SIZE;
use crate::sys::xsk::MAX_SHARE;

/// The number of buffers that is divided among all sockets.
const TOTAL_CHUNKS: usize = 6144;
/// The fewest buffers for one socket, half to receive and half to send. This overrides the total.
const MIN_CHUNKS_PER_SOCKET: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The CPU of each worker.
    pub(crate) cpus: Vec<usize>,
    /// The number of buffers of each worker.
    pub(crate) chunks: usize,
    /// The number of sockets that share each worker's buffers.
    pub(crate) sockets: usize,
}

impl Plan {
    /// Plans for ports with these numbers of queues, and checks the process's privileges. With no
    /// `cpus`, there is a worker for each queue of the port that has the fewest.
    pub fn new(cpus: &[usize], queues: &[usize]) -> Result<Self> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let allowed: Vec<usize> = cores.iter().map(|core| core.id).collect();
        for cpu in cpus {
            ensure!(
                allowed.contains(cpu),
                "dataplane.cpus names CPU {cpu}, but rbridge may only use {allowed:?}"
            );
        }
        let plan = Self::for_machine(cpus, queues, &allowed);
        let sockets: usize = queues.iter().sum();
        // The kernel charges a worker's memory once for each of its sockets.
        privileges::check((plan.chunks * CHUNK_SIZE * sockets) as u64)?;
        Ok(plan)
    }

    /// How many sockets a worker's buffers can serve. Buffers in a fill ring cannot be taken back,
    /// so each socket beyond the plan gets a smaller share of what is left.
    pub(crate) fn most_sockets(&self) -> usize {
        2 * self.sockets
    }

    fn for_machine(cpus: &[usize], queues: &[usize], allowed: &[usize]) -> Self {
        let mut cpus = cpus.to_vec();
        if cpus.is_empty() {
            // Start from the highest CPU, because CPU 0 tends to get the kernel's housekeeping.
            cpus.extend(allowed.iter().rev().take(queues.iter().copied().min().unwrap_or(1)));
        }
        if cpus.is_empty() {
            cpus.push(0);
        }
        let per_worker: usize = queues.iter().map(|count| count.div_ceil(cpus.len())).sum();
        let per_socket = TOTAL_CHUNKS / (per_worker * cpus.len()).max(1);
        let chunks = per_worker * per_socket.clamp(MIN_CHUNKS_PER_SOCKET, 2 * MAX_SHARE as usize);
        Self { cpus, chunks, sockets: per_worker }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_worker_has_a_queue_on_every_port_by_default() {
        let plan = |cpus, queues| Plan::for_machine(cpus, queues, &[0, 1, 2, 3]);
        assert_eq!(plan(&[], &[1, 1, 1]), Plan { cpus: vec![3], chunks: 6144, sockets: 3 });
        assert_eq!(plan(&[], &[8, 2]).cpus, [3, 2]);
        assert_eq!(
            plan(&[], &[64, 64]),
            Plan { cpus: vec![3, 2, 1, 0], chunks: 32 * 512, sockets: 32 }
        );
        assert_eq!(plan(&[0, 2], &[1]).cpus, [0, 2]);
    }
}
