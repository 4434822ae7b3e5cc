//! The tester of the closed loop, which checks each frame and sends it round again.

use std::net::Ipv6Addr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lab::Tap;
use wire::Mac;

use crate::frames::{self, Head, SMALLEST};
use crate::programs::{Attached, LATENCY_STEP_US};
use crate::rig::{OUT, Rig};

/// The frames in the loop. A veth's ring holds 256, so a correct forwarder loses none.
const IN_FLIGHT: usize = 240;
const TIMEOUT: Duration = Duration::from_secs(2);
const SETTLE: Duration = Duration::from_millis(30);

/// One run of the loop.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub mpps: f64,
    pub lost: u64,
}

pub struct Tester {
    program: Attached,
    out: Tap,
    send: Head,
    first_destination: Ipv6Addr,
}

impl Tester {
    /// The frames leave by the rig's `OUT` and return by its `back`. They take `destinations` in turn.
    pub fn new(rig: &Rig, [send, expect]: [Head; 2], destinations: &[Ipv6Addr]) -> Result<Self> {
        let Rig { tester: host, back, .. } = rig;
        let program = host.enter(|| Attached::new("tester", back))?;
        let state = program.state();
        state.egress.store(host.ifindex(OUT)?.into(), Relaxed);
        frames::describe(state, &send, &expect, false);
        for (slot, address) in state.destinations.iter().zip(destinations.iter().cycle()) {
            let halves: [u64; 2] = zerocopy::transmute!(address.octets());
            slot.iter().zip(halves).for_each(|(word, half)| word.store(half, Relaxed));
        }
        Ok(Self { program, out: Tap::open(host, OUT)?, send, first_destination: destinations[0] })
    }

    /// Waits until a frame to each of the first destinations gets through undamaged. A broadcast
    /// from `back` tells bridges where that port is. The broadcast is repeated each second, because
    /// a port that has only just come up may lose it.
    pub fn wait_for_path(&self, destinations: &[Ipv6Addr], back: &Tap) -> Result<()> {
        let learning_frame = frames::learning_frame(Mac(back.mac()));
        let mut learn_at = Instant::now();
        let absorbed = &self.program.state().absorbed;
        for destination in destinations.iter().take(64) {
            let before = absorbed.load(Relaxed);
            lab::wait_for("a first frame to get through", Duration::from_secs(20), || {
                if Instant::now() >= learn_at {
                    back.send(&learning_frame).ok()?;
                    learn_at = Instant::now() + Duration::from_secs(1);
                }
                self.out.send(&self.send.frame(*destination, SMALLEST)).ok()?;
                thread::sleep(Duration::from_micros(500));
                (absorbed.load(Relaxed) > before).then_some(())
            })?;
        }
        thread::sleep(SETTLE);
        Ok(())
    }

    /// Measures the forwarding rate. The frames take `sizes` in turn, and each keeps its size.
    pub fn throughput(&self, sizes: &[usize], time: Duration) -> Result<Run> {
        self.run_loop(sizes.iter().copied().cycle().take(IN_FLIGHT), time)
    }

    /// The median and the 99th percentile of one frame's round trip, in microseconds.
    pub fn latency(&self, time: Duration) -> Result<[f64; 2]> {
        let state = self.program.state();
        state.sent_at.store(0, Relaxed);
        state.timing.store(1, Relaxed);
        let run = self.run_loop([SMALLEST].into_iter(), time);
        state.timing.store(0, Relaxed);
        let counts: Vec<u64> = state.latency.iter().map(|count| count.swap(0, Relaxed)).collect();
        ensure!(run?.lost == 0, "the frame that was being timed was lost");
        Ok([0.5, 0.99].map(|share| percentile(&counts, share) as f64 * LATENCY_STEP_US))
    }

    fn run_loop(&self, sizes: impl Iterator<Item = usize>, time: Duration) -> Result<Run> {
        let state = self.program.state();
        let reading = |counter: &AtomicU64| (Instant::now(), counter.load(Relaxed));
        state.absorbed.store(0, Relaxed);
        state.looping.store(1, Relaxed);
        let seeds: Vec<Vec<u8>> =
            sizes.map(|len| self.send.frame(self.first_destination, len)).collect();
        let seeded = seeds.iter().try_for_each(|frame| self.out.send(frame));
        thread::sleep(SETTLE);
        let (started, before) = reading(&state.right);
        thread::sleep(time);
        // On a busy machine, no frame may be forwarded during a short turn.
        let _ = lab::wait_until("a frame", TIMEOUT, || state.right.load(Relaxed) > before);
        let (ended, after) = reading(&state.right);
        state.looping.store(0, Relaxed);
        seeded?;

        // A frame that has not come back after this wait is lost.
        let out = || (seeds.len() as u64).saturating_sub(state.absorbed.load(Relaxed));
        let _ = lab::wait_until("the frames", TIMEOUT, || out() == 0);
        let wrong = state.wrong.load(Relaxed);
        ensure!(wrong == 0, "{wrong} frames came back wrong");
        ensure!(after > before, "no frame came back");
        Ok(Run {
            mpps: (after - before) as f64 / (ended - started).as_secs_f64() / 1e6,
            lost: out(),
        })
    }
}

/// The number of buckets that hold this share of a histogram.
fn percentile(counts: &[u64], share: f64) -> usize {
    let wanted = counts.iter().sum::<u64>() as f64 * share;
    let mut seen = 0;
    let before = counts.iter().take_while(|count| {
        seen += **count;
        (seen as f64) < wanted
    });
    before.count() + 1
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rig::SOURCE;

    #[test]
    fn percentiles_are_the_upper_edges_of_buckets() {
        assert_eq!([0.5, 0.99].map(|share| percentile(&[0, 60, 30, 0, 10], share)), [2, 5]);
    }

    #[test]
    fn a_forwarder_that_does_not_do_its_job_is_caught() {
        let mut rig = Rig::new(1, 1500).unwrap();
        crate::bare::redirect(&mut rig).unwrap();
        let tester = Tester::new(&rig, rig.routed(), &[SOURCE]).unwrap();
        let error = tester.throughput(&[SMALLEST], Duration::from_millis(50)).unwrap_err();
        assert!(error.to_string().contains("came back wrong"), "{error}");
    }

    #[test]
    fn a_frame_for_the_wrong_terminal_is_caught() {
        let mut rig = Rig::new(1, 1500).unwrap();
        crate::bare::redirect(&mut rig).unwrap();

        let tester = Tester::new(&rig, crate::terminals::heads(), &[SOURCE]).unwrap();
        let state = tester.program.state();
        let right = tester.send.frame(crate::terminals::flows()[1], SMALLEST);
        tester.out.send(&right).unwrap();
        for last_byte_of_address in [5, 11] {
            let mut wrong = right.clone();
            wrong[last_byte_of_address] ^= 1;
            tester.out.send(&wrong).unwrap();
        }
        let counts = || (state.absorbed.load(Relaxed), state.wrong.load(Relaxed));
        let _ = lab::wait_until("the frames", TIMEOUT, || counts() == (1, 2));
        assert_eq!(counts(), (1, 2));
    }
}
