//! Output processing (2.5): which updates a port sends, and the packets that carry them.

use std::net::Ipv6Addr;
use std::ops::Bound::{Included, Unbounded};
use std::ops::Range;
use std::time::{Duration, Instant};

use ipnet::Ipv6Net;
use wire::ip::IPV6_MIN_MTU;
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry, INFINITY, Packet};

use super::database::{Advert, Database, Origin};
use super::interface::Interface;
use super::outbox::{Content, Job, router};
use super::{Datagram, HOP_LIMIT, SplitHorizon, Timers};

/// Milliseconds after a triggered update before the next (2.5.1).
const HOLD_DOWN: Range<u64> = 1000..5000;

/// A route as one port advertises it.
#[derive(Clone, Copy, PartialEq)]
struct Advertised {
    metric: u8,
    tag: u16,
    next_hop: Option<Ipv6Addr>,
}

impl Interface {
    /// How this port advertises a route, after the filter (3) and split horizon (2.6).
    fn advertised(&self, prefix: Ipv6Net, advert: Advert) -> Option<Advertised> {
        let route = Advertised { metric: advert.metric, tag: advert.tag, next_hop: None };
        match advert.origin {
            _ if !self.settings.filter_out.permits(prefix) => None,
            _ if advert.metric == INFINITY => Some(route),
            // Naming the next hop saves the neighbours a hop through this router (2.1.1).
            Origin::Redistributed { via: Some((port, via)), .. } if port == self.port => {
                Some(Advertised { next_hop: Some(via), ..route })
            }
            origin if origin.leads_to(self.port) => match self.settings.split_horizon {
                SplitHorizon::PoisonedReverse => Some(Advertised { metric: INFINITY, ..route }),
                SplitHorizon::Simple => None,
                SplitHorizon::Off => Some(route),
            },
            _ => Some(route),
        }
    }

    pub fn flag_change(&mut self, prefix: Ipv6Net, old: Option<Advert>, new: Advert) {
        let reachable = |advert| self.advertised(prefix, advert).filter(|it| it.metric < INFINITY);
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
            let queue = self.outbox.next_queue();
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
            outbox.note_sent(now, &payload);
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
        let advertised = |(prefix, advert)| Some((prefix, self.advertised(prefix, advert)?));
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
            Content::Table => pack(room, all.filter_map(advertised)),
            Content::Changes(prefixes) => {
                let find = |prefix: &Ipv6Net| Some((*prefix, *database.adverts.get(prefix)?));
                pack(room, prefixes.range(rest).filter_map(find).filter_map(advertised))
            }
            Content::Withdrawal(filter) => {
                // The targets would hear a multicast withdrawal too, so other routers' routes are
                // left to time out.
                let is_reached = to.is_multicast()
                    || self.destinations().iter().any(|it| [to, ALL_RIP_ROUTERS].contains(it));
                let still_sends = is_reached && self.source() == Some(job.source);
                let gone = all.filter(|&(prefix, advert)| {
                    filter.permits(prefix)
                        && !(still_sends && self.advertised(prefix, advert).is_some())
                });
                let poisoned = |tag| Advertised { metric: INFINITY, tag, next_hop: None };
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
    routes: impl Iterator<Item = (Ipv6Net, Advertised)>,
) -> (Vec<Entry>, Option<Ipv6Net>) {
    let mut entries = Vec::new();
    let mut next_hop = None;
    for (prefix, route) in routes {
        let is_new_next_hop = route.next_hop != next_hop;
        if entries.len() + usize::from(is_new_next_hop) >= room {
            return (entries, Some(prefix));
        }
        next_hop = route.next_hop;
        entries.extend(is_new_next_hop.then(|| Entry::next_hop(next_hop)));
        entries.push(Entry::route(prefix, route.metric, route.tag));
    }
    (entries, None)
}
