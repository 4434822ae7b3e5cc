//! Output processing (2.5): which updates a port sends, and the packets that carry them.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{Ipv6Addr, SocketAddrV6};
use std::ops::Bound::{Included, Unbounded};
use std::ops::Range;
use std::time::{Duration, Instant};

use ipnet::Ipv6Net;
use wire::ip::IPV6_MIN_MTU;
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry, INFINITY, PORT, Packet};

use super::database::{Advert, Database, Origin};
use super::interface::{Interface, Voice};
use super::{Datagram, HOP_LIMIT, SplitHorizon, Timers};
use crate::router::Filter;

/// Milliseconds after a triggered update before the next (2.5.1).
const HOLD_DOWN: Range<u64> = 1000..5000;
/// The most requests that may wait for their answers on a port.
const MAX_ANSWERS: usize = 32;
/// How many sent packets are remembered, and for how long, to recognise them on another port.
const ECHOES: usize = 64;
const ECHO_TIME: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
enum Content {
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
struct Job {
    source: Ipv6Addr,
    destination: SocketAddrV6,
    content: Content,
    /// The prefix at which the message's next packet starts.
    cursor: Ipv6Net,
}

impl Job {
    fn new(source: Ipv6Addr, destination: SocketAddrV6, content: Content) -> Self {
        Self { source, destination, content, cursor: Ipv6Net::default() }
    }
}

fn router(address: Ipv6Addr) -> SocketAddrV6 {
    SocketAddrV6::new(address, PORT, 0, 0)
}

fn fingerprint(payload: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(payload)
}

pub(super) struct Outbox {
    /// A request for the neighbours' tables is due, after the pending triggered update.
    pub wants_tables: bool,
    /// The first regular update has begun. Before that, no change needs a triggered update.
    has_begun: bool,
    /// The route change flags.
    changed: BTreeSet<Ipv6Net>,
    /// Triggered and regular updates take turns, so that neither waits for the other to finish.
    triggered: VecDeque<Job>,
    regular: VecDeque<Job>,
    regular_is_next: bool,
    /// Answers are sent last, so that requests cannot delay updates until routes time out.
    answers: VecDeque<Job>,
    update_at: Instant,
    trigger_at: Instant,
    send_at: Instant,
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
    pub fn start_again(&mut self, now: Instant, old: Option<Voice>) {
        let mut regular = std::mem::take(&mut self.regular);
        regular.retain(|job| matches!(job.content, Content::Withdrawal(_)));
        if let Some(Voice { source, destinations, filter, .. }) = old {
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

    /// Brings the next regular update forward to `update_at`, if it is later.
    pub fn hasten(&mut self, update_at: Instant) {
        self.update_at = self.update_at.min(update_at);
    }

    pub fn is_empty(&self) -> bool {
        self.triggered.is_empty() && self.regular.is_empty() && self.answers.is_empty()
    }

    pub fn has_just_sent(&self, now: Instant, payload: &[u8]) -> bool {
        let wanted = fingerprint(payload);
        self.sent.iter().any(|&(at, sent)| sent == wanted && now < at + ECHO_TIME)
    }

    /// Picks the queue whose turn it is.
    fn turn(&self) -> fn(&mut Self) -> &mut VecDeque<Job> {
        match (self.triggered.is_empty(), self.regular.is_empty()) {
            (true, true) => |it| &mut it.answers,
            (false, true) => |it| &mut it.triggered,
            (false, false) if !self.regular_is_next => |it| &mut it.triggered,
            (_, false) => |it| &mut it.regular,
        }
    }
}

/// A route as one port advertises it.
#[derive(Clone, Copy, PartialEq)]
struct Told {
    metric: u8,
    tag: u16,
    next_hop: Option<Ipv6Addr>,
}

impl Interface {
    /// How this port advertises a route, after the filter (3) and split horizon (2.6).
    fn tell(&self, prefix: Ipv6Net, advert: Advert) -> Option<Told> {
        let told = Told { metric: advert.metric, tag: advert.tag, next_hop: None };
        match advert.origin {
            _ if !self.settings.filter_out.permits(prefix) => None,
            _ if advert.metric == INFINITY => Some(told),
            // Naming the next hop saves the neighbours a hop through this router (2.1.1).
            Origin::Redistributed { via: Some((port, via)), .. } if port == self.port => {
                Some(Told { next_hop: Some(via), ..told })
            }
            origin if origin.leads_to(self.port) => match self.settings.split_horizon {
                SplitHorizon::PoisonedReverse => Some(Told { metric: INFINITY, ..told }),
                SplitHorizon::Simple => None,
                SplitHorizon::Off => Some(told),
            },
            _ => Some(told),
        }
    }

    pub fn flag_change(&mut self, prefix: Ipv6Net, old: Option<Advert>, new: Advert) {
        let reachable = |advert| self.tell(prefix, advert).filter(|it| it.metric < INFINITY);
        if self.outbox.has_begun && old.and_then(reachable) != reachable(new) {
            self.outbox.changed.insert(prefix);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let outbox = &self.outbox;
        let may_trigger = !outbox.changed.is_empty() && outbox.triggered.is_empty();
        let deadlines = [
            self.source().map(|_| outbox.update_at),
            may_trigger.then_some(outbox.trigger_at),
            (!outbox.is_empty()).then_some(outbox.send_at),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Returns the packet that is due, if one is.
    pub fn poll(
        &mut self,
        now: Instant,
        database: &Database,
        timers: &Timers,
        random: &mut fastrand::Rng,
    ) -> Option<Datagram> {
        loop {
            self.queue_updates(now, timers, random);
            if now < self.outbox.send_at {
                return None;
            }
            let queue = self.outbox.turn();
            let mut job = queue(&mut self.outbox).pop_front()?;
            let (packet, is_last) = self.next_packet(&mut job, database);
            let (source, destination) = (router(job.source), job.destination);
            let outbox = &mut self.outbox;
            let is_triggered = matches!(job.content, Content::Changes(_));
            if job.content == Content::Table {
                // A walk through the database counts as a packet, even if the filter left nothing
                // to send.
                outbox.send_at = now + timers.packet_gap;
            }
            if !is_last {
                queue(outbox).push_front(job);
            }
            if packet.entries.is_empty() {
                continue;
            }
            if is_triggered {
                outbox.trigger_at = now + Duration::from_millis(random.u64(HOLD_DOWN));
            }
            outbox.regular_is_next = is_triggered;
            outbox.send_at = now + timers.packet_gap;
            let payload = packet.encode();
            outbox.sent.truncate(ECHOES - 1);
            outbox.sent.push_front((now, fingerprint(&payload)));
            self.counters.sent += 1;
            return Some(Datagram { source, destination, hop_limit: HOP_LIMIT, payload });
        }
    }

    fn queue_updates(&mut self, now: Instant, timers: &Timers, random: &mut fastrand::Rng) {
        let Some(source) = self.source() else { return };
        let destinations = Vec::from_iter(self.destinations().iter().copied().map(router));
        let outbox = &mut self.outbox;
        if now >= outbox.update_at {
            outbox.has_begun = true;
            outbox.update_at = now + timers.next_update(random);
            for &to in &destinations {
                let is_under_way = |it: &Job| it.destination == to && it.content == Content::Table;
                if !outbox.regular.iter().any(is_under_way) {
                    outbox.regular.push_back(Job::new(source, to, Content::Table));
                }
            }
        }
        if !outbox.triggered.is_empty() || !outbox.changed.is_empty() && now < outbox.trigger_at {
            return;
        }
        let changed = std::mem::take(&mut outbox.changed);
        if !changed.is_empty() {
            let job = |to: &_| Job::new(source, *to, Content::Changes(changed.clone()));
            outbox.triggered.extend(destinations.iter().map(job));
        }
        if std::mem::take(&mut outbox.wants_tables) {
            let job = |to: &_| Job::new(source, *to, Content::Request);
            outbox.triggered.extend(destinations.iter().map(job));
        }
    }

    /// Makes a job's next packet. Also returns whether that packet is the job's last.
    fn next_packet(&self, job: &mut Job, database: &Database) -> (Packet, bool) {
        let to = *job.destination.ip();
        let is_on_link = to.is_multicast() || to.is_unicast_link_local();
        // The path MTU to a requester that is not on the link is unknown, so the minimum is used.
        let mtu = self.link.as_ref().filter(|_| is_on_link).map_or(0, |link| link.mtu);
        let room = Packet::capacity(mtu.max(IPV6_MIN_MTU));
        let rest = (Included(job.cursor), Unbounded);
        let all = database.adverts.range(rest).map(|(prefix, advert)| (*prefix, *advert));
        let tell = |(prefix, advert)| Some((prefix, self.tell(prefix, advert)?));
        let (entries, next) = match &mut job.content {
            Content::Request => {
                let entries = vec![Entry::WHOLE_TABLE];
                return (Packet { command: Command::Request, entries }, true);
            }
            Content::Lookups(asked) => {
                let part = asked.drain(..room.min(asked.len()));
                let entries = part.map(|entry| self.look_up(entry, database)).collect();
                return (Packet { command: Command::Response, entries }, asked.is_empty());
            }
            Content::Table => pack(room, all.filter_map(tell)),
            Content::Changes(prefixes) => {
                let find = |prefix: &Ipv6Net| Some((*prefix, *database.adverts.get(prefix)?));
                pack(room, prefixes.range(rest).filter_map(find).filter_map(tell))
            }
            Content::Withdrawal(filter) => {
                // The targets would hear a multicast withdrawal too, so other routers' routes are
                // left to time out.
                let is_reached = to.is_multicast()
                    || self.destinations().iter().any(|it| [to, ALL_RIP_ROUTERS].contains(it));
                let still_speaks = is_reached && self.source() == Some(job.source);
                let gone = all.filter(|&(prefix, advert)| {
                    filter.permits(prefix) && !(still_speaks && self.tell(prefix, advert).is_some())
                });
                let poisoned = |tag| Told { metric: INFINITY, tag, next_hop: None };
                pack(room, gone.map(|(prefix, advert)| (prefix, poisoned(advert.tag))))
            }
        };
        job.cursor = next.unwrap_or_default();
        (Packet { command: Command::Response, entries }, next.is_none())
    }

    /// Answers one entry of a request, with no split horizon (2.4.1) but with the filter (3).
    fn look_up(&self, entry: Entry, database: &Database) -> Entry {
        let prefix = entry.prefix().ok().filter(|it| self.settings.filter_out.permits(*it));
        match prefix.and_then(|prefix| database.adverts.get(&prefix)) {
            Some(advert) => Entry { metric: advert.metric, tag: advert.tag, ..entry },
            None => Entry { metric: INFINITY, ..entry },
        }
    }
}

/// Fills a packet (2.5.2). Also returns the first prefix that did not fit.
fn pack(
    room: usize,
    routes: impl Iterator<Item = (Ipv6Net, Told)>,
) -> (Vec<Entry>, Option<Ipv6Net>) {
    let (mut entries, mut next_hop) = (Vec::new(), None);
    for (prefix, told) in routes {
        let turns = told.next_hop != next_hop;
        if entries.len() + usize::from(turns) >= room {
            return (entries, Some(prefix));
        }
        next_hop = told.next_hop;
        entries.extend(turns.then(|| Entry::next_hop(next_hop)));
        entries.push(Entry::route(prefix, told.metric, told.tag));
    }
    (entries, None)
}
