//! A steady stream of numbered UDP datagrams one way, which draws no answers.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use lab::Host;
use wire::Mac;

use crate::support::*;

/// A terminal at one end of a stream.
#[derive(Clone, Copy)]
pub struct End<'a> {
    pub host: &'a Host,
    pub port: &'a str,
    pub mac: Mac,
    pub address: &'a str,
}

/// A terminal on a cable.
pub fn wired<'a>(terminal: &'a Station, address: &'a str) -> End<'a> {
    End { host: &terminal.host, port: "eth0", mac: terminal.mac, address }
}

/// What every datagram starts with, so that it can be found inside any product's tunnel.
const MARKER: &[u8] = b"a stream";

/// What follows the marker.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Label {
    stream: u32,
    number: u32,
}

impl Label {
    /// The label of the datagram that these bytes carry, if they carry one.
    pub fn find(bytes: &[u8]) -> Option<Self> {
        let found = bytes.windows(MARKER.len() + 8).find_map(|it| it.strip_prefix(MARKER))?;
        let word = |at: usize| u32::from_be_bytes(found[at..at + 4].try_into().unwrap());
        Some(Self { stream: word(0), number: word(4) })
    }

    fn datagram(self, len: usize) -> Vec<u8> {
        let mut bytes = [MARKER, &self.stream.to_be_bytes(), &self.number.to_be_bytes()].concat();
        bytes.resize(len, 0);
        bytes
    }
}

/// What the threads of a stream share with its owner.
#[derive(Default)]
struct Shared {
    sent: AtomicU32,
    /// The number of each datagram that has arrived, and when it did.
    arrivals: Mutex<Vec<(u32, Instant)>>,
    is_stopping: AtomicBool,
}

pub struct Stream {
    id: u32,
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Stream {
    /// Sends `len` bytes at each `interval`, until the stream is dropped.
    pub fn start(from: End, to: End, interval: Duration, len: usize) -> Self {
        // ARP would add its own timers to a gap, and would make a silent station speak.
        let entry = format!("{} lladdr {} dev {} nud permanent", to.address, to.mac, from.port);
        from.host.ip(&format!("neighbor replace {entry}")).unwrap();
        let receiver = udp_socket(to.host, (to.address, 0));
        receiver.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let (sender, target) = (udp_socket(from.host, "0.0.0.0:0"), receiver.local_addr().unwrap());

        let id = fastrand::u32(..);
        let shared = Arc::new(Shared::default());
        let state = shared.clone();
        let send = move || {
            let mut due = Instant::now();
            while !state.is_stopping.load(Relaxed) {
                let label = Label { stream: id, number: state.sent.fetch_add(1, Relaxed) };
                let _ = sender.send_to(&label.datagram(len), target);
                due = Instant::now().max(due + interval);
                thread::sleep(due - Instant::now());
            }
        };
        let state = shared.clone();
        let receive = move || {
            let mut bytes = vec![0; len];
            while !state.is_stopping.load(Relaxed) {
                if let Some(label) =
                    receiver.recv(&mut bytes).ok().and_then(|_| Label::find(&bytes))
                {
                    state.arrivals.lock().unwrap().push((label.number, Instant::now()));
                }
            }
        };
        Self { id, shared, threads: vec![thread::spawn(send), thread::spawn(receive)] }
    }

    /// The number of the next datagram.
    pub fn next_number(&self) -> u32 {
        self.shared.sent.load(Relaxed)
    }

    /// The labels of the datagrams with these numbers that have arrived, in the order of sending.
    pub fn arrived(&self, numbers: Range<u32>) -> Vec<Label> {
        let arrivals = self.shared.arrivals.lock().unwrap();
        let arrived: BTreeSet<u32> = arrivals.iter().map(|it| it.0).collect();
        arrived.range(numbers).map(|&number| Label { stream: self.id, number }).collect()
    }

    /// The longest time without an arrival, from this time until now.
    pub fn longest_gap_since(&self, time: Instant) -> Duration {
        let mut marks = vec![time];
        let arrivals = self.shared.arrivals.lock().unwrap();
        marks.extend(arrivals.iter().map(|it| it.1).filter(|arrived| *arrived > time));
        marks.push(Instant::now());
        marks.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }

    fn last_arrived(&self) -> Option<u32> {
        self.shared.arrivals.lock().unwrap().last().map(|it| it.0)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Waits until each stream delivers a datagram that is sent from now on. Returns whether all did in time.
pub fn all_flow(streams: &[Stream], limit: Duration) -> bool {
    let numbers: Vec<u32> = streams.iter().map(Stream::next_number).collect();
    let flow = || streams.iter().zip(&numbers).all(|(it, next)| it.last_arrived() >= Some(*next));
    lab::wait_until("the streams", limit, flow).is_ok()
}
