//! The highest rate at which a device loses no frame, after RFC 2544, 26.1.
//!
//! An AF_XDP socket sends on one port, and an XDP program checks and counts on another.

use std::net::Ipv6Addr;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dataplane::xsk::{FRAME_START, MAX_SHARE, Umem, Xsk};
use fib::Interface;
use runtime::netlink::Netlink;
use serde::Serialize;
use wire::Mac;
use wire::ethernet::HEADER_LEN;

use crate::frames::{self, Head};
use crate::programs::Attached;

/// The binary search ends when it has the rate to within this share, or after `MAX_TRIALS`.
const RESOLUTION: f64 = 0.01;
const MAX_TRIALS: usize = 24;
const BURST: u64 = 32;
/// How long to wait for frames that are still in flight when a trial ends.
const LINGER: Duration = Duration::from_millis(200);

pub struct Options {
    pub transmit: String,
    pub receive: String,
    /// A router's address. `None` sends to the receiving port, through a bridge.
    pub next_hop: Option<Mac>,
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub size: usize,
    pub trial: Duration,
    /// The first trial's rate in frames a second. `None` starts as fast as the generator can send.
    pub max_rate: Option<u32>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Trial {
    /// The frames a second that were really sent.
    pub rate: f64,
    pub sent: u64,
    pub received: u64,
    /// Frames that arrived damaged.
    pub wrong: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub frame_size: usize,
    /// The frames a second of the fastest trial that lost none, or 0 if every trial lost frames.
    pub zero_loss_rate: f64,
    /// The first trial lost nothing, so the device may be faster than this.
    pub limited_by_generator: bool,
    pub trials: Vec<Trial>,
}

pub fn search(options: &Options, progress: impl Fn(&Trial) -> Result<()>) -> Result<Outcome> {
    let mut netlink = Netlink::open()?;
    let mut port = |name: &str| -> Result<(Interface, Mac)> {
        let interface =
            netlink.interface(name)?.with_context(|| format!("there is no interface {name}"))?;
        ensure!(interface.carrier, "{name} is down, or has no carrier");
        ensure!(interface.xdp_program.is_none(), "{name} has an XDP program already");
        ensure!(
            options.size <= HEADER_LEN + usize::from(interface.mtu),
            "the frames do not fit the MTU of {name}"
        );
        let mac = interface.mac.with_context(|| format!("{name} is not Ethernet"))?;
        Ok((interface, mac))
    };
    ensure!(options.transmit != options.receive, "the two ports must differ");
    let (from, from_mac) = port(&options.transmit)?;
    let (to, to_mac) = port(&options.receive)?;
    let head = Head::ipv6(options.next_hop.unwrap_or(to_mac), from_mac, options.source, 64);
    let counter = Attached::new("tester", &to.name)?;
    frames::describe(counter.state(), &head, &head, true);
    // A driver sends with zero-copy only while it has a program. This one passes every frame.
    let _passive = Attached::new("tester", &from.name)?;
    let mut has_carrier = |name| matches!(netlink.interface(name), Ok(Some(now)) if now.carrier);
    lab::wait_until("carrier, after attaching XDP", Duration::from_secs(15), || {
        has_carrier(&from.name) && has_carrier(&to.name)
    })?;

    // Learning frames (RFC 2544, 23): one from the receiver for bridges, and a few to make routers resolve it.
    let learning_frame = frames::learning_frame(to_mac);
    Generator::new(to.ifindex, learning_frame, false)?.send(1.0, Duration::from_millis(10), 1);
    let mut generator =
        Generator::new(from.ifindex, head.frame(options.destination, options.size), true)?;
    let state = counter.state();
    lab::wait_until(
        "a first frame; check the cables, and for a router --next-hop",
        Duration::from_secs(5),
        || {
            generator.send(1.0, LINGER, 1);
            state.absorbed.load(Relaxed) > 0
        },
    )?;

    let mut outcome = Outcome { frame_size: options.size, ..Outcome::default() };
    let (mut passed, mut failed) = (0.0, None);
    let mut rate = options.max_rate.map_or(f64::INFINITY, f64::from);
    while outcome.trials.len() < MAX_TRIALS && rate >= 1.0 {
        thread::sleep(LINGER);
        [&state.absorbed, &state.wrong].iter().for_each(|count| count.store(0, Relaxed));
        let sent = generator.send(rate, options.trial, u64::MAX);
        let _ = lab::wait_until("the frames", LINGER * 5, || state.absorbed.load(Relaxed) >= sent);
        let (received, wrong) = (state.absorbed.load(Relaxed), state.wrong.load(Relaxed));
        let trial =
            Trial { rate: sent as f64 / options.trial.as_secs_f64(), sent, received, wrong };
        progress(&trial)?;
        outcome.trials.push(trial);
        if received == sent && wrong == 0 {
            (passed, outcome.zero_loss_rate) = (rate, outcome.zero_loss_rate.max(trial.rate));
        } else {
            failed = Some(rate.min(trial.rate));
        }
        match failed {
            Some(failed) if failed - passed > failed * RESOLUTION => {
                rate = f64::midpoint(passed, failed)
            }
            _ => break,
        }
    }
    outcome.limited_by_generator = failed.is_none();
    Ok(outcome)
}

struct Generator {
    socket: Xsk,
    umem: Umem,
    frame: Vec<u8>,
}

impl Generator {
    fn new(ifindex: u32, frame: Vec<u8>, zero_copy: bool) -> Result<Self> {
        let mut umem = Umem::new(2 * MAX_SHARE as usize)?;
        let mut socket = Xsk::open(umem.area(), ifindex, 0, 0, zero_copy)
            .context("cannot open an AF_XDP socket")?;
        // With zero-copy, the queue can receive only into this socket's buffers.
        socket.refill(&mut umem, MAX_SHARE / 2);
        Ok(Self { socket, umem, frame })
    }

    /// Sends evenly for `time`, or until `limit` frames have gone. Returns how many did.
    fn send(&mut self, rate: f64, time: Duration, limit: u64) -> u64 {
        let started = Instant::now();
        let mut sent = 0;
        while sent < limit && started.elapsed() < time {
            let due = ((started.elapsed().as_secs_f64() * rate) as u64)
                .saturating_add(1)
                .min(limit)
                .min(sent + BURST);
            while sent < due
                && let Some(mut chunk) = self.umem.take()
            {
                let place = FRAME_START..FRAME_START + self.frame.len();
                chunk[place.clone()].copy_from_slice(&self.frame);
                if !self.socket.send(&mut self.umem, MAX_SHARE, chunk, place) {
                    break;
                }
                sent += 1;
            }
            self.socket.flush(&mut self.umem);
        }
        let _ = lab::wait_until("the last frames to leave", LINGER, || {
            !self.socket.flush(&mut self.umem)
        });
        sent
    }
}
