//! Adding up the counters of the XDP program, the workers and the kernel.

use anyhow::Result;
use bpf::Losses;
use fib::{Counter, Counters, DropReason, PortId};

use crate::Dataplane;
use crate::port::OpenPort;
use crate::sys::xsk::Handle;

/// A port's counters in each engine.
pub struct PortCounters {
    pub xdp: Counters,
    pub af_xdp: Counters,
}

/// The running totals by which a port's health is judged.
#[derive(Clone, Copy, Debug, Default)]
pub struct HealthCounters {
    /// The frames that the XDP program has run on.
    pub seen_by_xdp: u64,
    /// The frames that have reached the kernel's stack, and should have passed the program first.
    pub reached_stack: u64,
    /// The frames that either engine has tried to send.
    pub tx_attempts: u64,
    /// The transmit attempts that were XDP redirects.
    pub redirected: u64,
    pub redirects: Losses,
}

/// What a port's counters must remember between readings.
#[derive(Clone, Copy, Default)]
pub(crate) struct CounterState {
    /// The frames that the kernel dropped before a worker saw them, on sockets that have closed.
    pub overruns: u64,
    /// The last `tx_packets` of the XDP engine.
    sent: u64,
}

impl OpenPort {
    pub(crate) fn overruns(&self) -> u64 {
        self.packet.statistics().overruns + self.queues.iter().map(Handle::overruns).sum::<u64>()
    }
}

impl Dataplane {
    /// The counters of every port, by index.
    pub fn counters(&mut self) -> Result<Vec<PortCounters>> {
        let by_port = self.program.counters()?.into_iter().enumerate().map(|(index, mut xdp)| {
            let id = PortId::new(index);
            let mut af_xdp = self.worker_counters(id);
            let refused = self.losses(id)?.refused;
            let counter_state = &mut self.counter_state[index];
            af_xdp.0[DropReason::RxFull.slot()] +=
                counter_state.overruns + self.ports[index].as_ref().map_or(0, OpenPort::overruns);
            xdp.0[DropReason::TxRefused.slot()] += refused;
            // The program counts a frame before the driver drops it, and a counter must not fall.
            let sent = &mut xdp.0[Counter::TxPackets.slot()];
            counter_state.sent = counter_state.sent.max(sent.saturating_sub(refused));
            *sent = counter_state.sent;
            Ok(PortCounters { xdp, af_xdp })
        });
        by_port.collect()
    }

    /// The counters by which the health of each open port is judged.
    pub fn health_counters(&self) -> Result<Vec<(PortId, HealthCounters)>> {
        let open = self.ports.iter().enumerate().filter_map(|(index, port)| {
            Some((PortId::new(index), port.as_ref()?.frames_that_reached_stack()))
        });
        // Read XDP's counters last, so that they include every frame that has reached the stack.
        let open: Vec<(PortId, u64)> = open.collect();
        let xdp = self.program.counters()?;
        let by_port = open.into_iter().map(|(id, reached_stack)| {
            let (xdp, workers) = (&xdp[id.index()], self.worker_counters(id));
            let tx_attempts = xdp.get(Counter::TxPackets)
                + workers.get(Counter::TxPackets)
                + workers.dropped(DropReason::TxFull);
            let redirected = xdp.get(Counter::TxPackets).saturating_sub(xdp.get(Counter::TxQueued));
            let counters = HealthCounters {
                seen_by_xdp: xdp.get(Counter::RxPackets),
                reached_stack,
                tx_attempts,
                redirected,
                redirects: self.losses(id)?,
            };
            Ok((id, counters))
        });
        by_port.collect()
    }

    /// See [`bpf::Refusals::watch_drivers`].
    pub fn watch_drivers(&mut self, on: bool) -> Result<()> {
        self.refusals.iter_mut().try_for_each(|refusals| refusals.watch_drivers(on))
    }

    fn worker_counters(&self, id: PortId) -> Counters {
        let mut sum = Counters::ZERO;
        self.workers.iter().for_each(|worker| sum.add(worker.counters.read(id)));
        sum
    }

    fn losses(&self, id: PortId) -> Result<Losses> {
        self.refusals.as_ref().map_or(Ok(Losses::default()), |refusals| refusals.losses(id))
    }
}
