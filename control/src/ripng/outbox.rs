//! The messages that a port has yet to send, and their order.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::{Duration, Instant};

use ipnet::Ipv6Net;
use wire::ripng::{Entry, PORT, Packet};

use super::SplitHorizon;
use crate::router::Filter;

/// The most requests that may wait for their answers on a port.
const MAX_ANSWERS: usize = 32;
/// How many sent packets are remembered, and for how long, to recognise them on another port.
const ECHOES: usize = 64;
const ECHO_TIME: Duration = Duration::from_secs(1);

/// The settings that decide what a port advertises, from which address, and to whom.
#[derive(PartialEq)]
pub(super) struct OutputPolicy {
    pub source: Ipv6Addr,
    pub destinations: Vec<Ipv6Addr>,
    pub filter: Filter,
    pub split_horizon: SplitHorizon,
}

#[derive(PartialEq)]
pub(super) enum Content {
    Request,
    Table,
    Changes(BTreeSet<Ipv6Net>),
    /// The routes that this filter permitted, as unreachable, except those that the port still
    /// advertises.
    Withdrawal(Filter),
    /// The entries of a request for specific routes that are not answered yet.
    Lookups(Vec<Entry>),
}

/// A message of one or more packets.
#[derive(PartialEq)]
pub(super) struct Job {
    pub source: Ipv6Addr,
    pub destination: SocketAddrV6,
    pub content: Content,
    /// The prefix at which the message's next packet starts.
    pub cursor: Ipv6Net,
}

impl Job {
    pub fn new(source: Ipv6Addr, destination: SocketAddrV6, content: Content) -> Self {
        Self { source, destination, content, cursor: Ipv6Net::default() }
    }
}

pub(super) fn router(address: Ipv6Addr) -> SocketAddrV6 {
    SocketAddrV6::new(address, PORT, 0, 0)
}

fn fingerprint(payload: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(payload)
}

pub(super) struct Outbox {
    /// A request for the neighbours' tables is due, after the pending triggered update.
    pub wants_tables: bool,
    /// The first regular update has begun. Before that, no change needs a triggered update.
    pub has_begun: bool,
    /// The route change flags.
    pub changed: BTreeSet<Ipv6Net>,
    /// Triggered and regular updates take turns, so that neither waits for the other to finish.
    pub triggered: VecDeque<Job>,
    pub regular: VecDeque<Job>,
    pub regular_is_next: bool,
    /// Answers are sent last, so that requests cannot delay updates until routes time out.
    answers: VecDeque<Job>,
    pub update_at: Instant,
    pub trigger_at: Instant,
    pub send_at: Instant,
    sent: VecDeque<(Instant, u64)>,
}

impl Outbox {
    pub fn new(now: Instant) -> Self {
        Self {
            wants_tables: true,
            has_begun: false,
            changed: BTreeSet::new(),
            triggered: VecDeque::new(),
            regular: VecDeque::new(),
            regular_is_next: false,
            answers: VecDeque::new(),
            update_at: now,
            trigger_at: now,
            send_at: now,
            sent: VecDeque::new(),
        }
    }

    /// Withdraws what was advertised under the `old` policy, and then advertises everything again.
    pub fn restart(&mut self, now: Instant, old: Option<OutputPolicy>) {
        let mut regular = std::mem::take(&mut self.regular);
        regular.retain(|job| matches!(job.content, Content::Withdrawal(_)));
        if let Some(OutputPolicy { source, destinations, filter, .. }) = old {
            let job = |to| Job::new(source, router(to), Content::Withdrawal(filter.clone()));
            regular.extend(destinations.into_iter().map(job));
        }
        *self = Self { regular, send_at: self.send_at, ..Self::new(now) };
    }

    /// Returns whether there was room for the request.
    pub fn answer(&mut self, source: Ipv6Addr, requester: SocketAddrV6, request: Packet) -> bool {
        let whole = request.asks_for_whole_table();
        let content = if whole { Content::Table } else { Content::Lookups(request.entries) };
        let job = Job::new(source, requester, content);
        if self.answers.contains(&job) {
            return true;
        }
        let has_room = self.answers.len() < MAX_ANSWERS;
        self.answers.extend(has_room.then_some(job));
        has_room
    }

    pub fn is_empty(&self) -> bool {
        self.triggered.is_empty() && self.regular.is_empty() && self.answers.is_empty()
    }

    pub fn note_sent(&mut self, now: Instant, payload: &[u8]) {
        self.sent.truncate(ECHOES - 1);
        self.sent.push_front((now, fingerprint(payload)));
    }

    pub fn has_just_sent(&self, now: Instant, payload: &[u8]) -> bool {
        let wanted = fingerprint(payload);
        self.sent.iter().any(|&(at, sent)| sent == wanted && now < at + ECHO_TIME)
    }

    /// Picks the queue whose turn it is.
    pub fn next_queue(&self) -> fn(&mut Self) -> &mut VecDeque<Job> {
        match (self.triggered.is_empty(), self.regular.is_empty()) {
            (true, true) => |it| &mut it.answers,
            (false, true) => |it| &mut it.triggered,
            (false, false) if !self.regular_is_next => |it| &mut it.triggered,
            (_, false) => |it| &mut it.regular,
        }
    }
}
