//! Router Advertisements (RFC 4861, 6.2).

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use wire::ethernet::Envelope;
use wire::mld::ALL_NODES;
use wire::ra::{Advertisement, Prefix};
use wire::{Mac, Vlan, icmpv6, nd};

use super::{Advertising, Port, Router};

const MAX_INITIAL_RTR_ADVERT_INTERVAL: Duration = Duration::from_secs(16);
const MAX_INITIAL_RTR_ADVERTISEMENTS: u8 = 3;
const MIN_DELAY_BETWEEN_RAS: Duration = Duration::from_secs(3);
const MAX_RA_DELAY_TIME: Duration = Duration::from_millis(500);
/// When this many unicast answers are waiting, further solicitations share a multicast answer.
const MAX_UNICAST_ANSWERS: usize = 32;
const CUR_HOP_LIMIT: u8 = 64;

pub(super) struct Advertiser {
    source: Ipv6Addr,
    content: Advertisement,
    interval: Duration,
    /// Prefixes that have gone, to be advertised as expired while `initial` lasts.
    withdrawn: Vec<Ipv6Net>,
    /// How many more multicasts come at the short interval.
    initial: u8,
    multicast_at: Instant,
    multicast_allowed: Instant,
    answers: Vec<(Instant, Mac, Ipv6Addr)>,
}

impl Advertiser {
    fn frame(&self, mac: Mac, destination: Ipv6Addr) -> Vec<u8> {
        let mut content = self.content.clone();
        let expired = |&prefix| Prefix { prefix, valid: 0, preferred: 0 };
        content.prefixes.extend(self.withdrawn.iter().map(expired));
        let envelope = Envelope { destination: mac, source: content.mac, vlan: Vlan::NONE };
        let path = icmpv6::Path { source: self.source, destination, hop_limit: nd::HOP_LIMIT };
        icmpv6::frame(envelope, path, &content.message())
    }

    fn multicast(&self) -> Vec<u8> {
        self.frame(Mac::of_group(ALL_NODES), ALL_NODES)
    }

    /// The final advertisement, which tells hosts to stop using this router (6.2.5).
    fn final_frame(mut self) -> Vec<u8> {
        (self.content.lifetime, self.content.dns_lifetime) = (0, 0);
        self.multicast()
    }

    fn multicast_by(&mut self, time: Instant) {
        self.multicast_at = self.multicast_at.min(time.max(self.multicast_allowed));
    }
}

impl Router {
    /// Starts, changes and stops advertising as ports and addresses change.
    pub(super) fn follow_advertising(&mut self, now: Instant) {
        let mut old = std::mem::take(&mut self.advertisers);
        for (id, advertiser) in &old {
            let current = advertiser.content.prefixes.iter().map(|it| it.prefix);
            self.last_advertised
                .insert(*id, current.chain(advertiser.withdrawn.iter().copied()).collect());
        }
        for (id, port) in self.ports.clone() {
            let Some(settings) = &port.advertising else {
                if let Some(gone) = old.remove(&id) {
                    self.send(id, gone.final_frame());
                }
                continue;
            };
            let content = self.content(id, &port, settings);
            let mut advertiser = old.remove(&id);
            // 6.2.8: hosts know a router by its link-local address.
            if let Some(gone) =
                advertiser.take_if(|it| self.addresses.link_locals(id).all(|own| own != it.source))
            {
                self.send(id, gone.final_frame());
            }
            let Some(source) = self.addresses.link_locals(id).next() else { continue };
            let mut advertiser = advertiser.unwrap_or_else(|| Advertiser {
                source,
                content: content.clone(),
                interval: settings.interval,
                withdrawn: Vec::new(),
                initial: MAX_INITIAL_RTR_ADVERTISEMENTS,
                multicast_at: now,
                multicast_allowed: now,
                answers: Vec::new(),
            });
            advertiser.interval = settings.interval;
            advertiser.withdrawn = self.last_advertised.remove(&id).unwrap_or_default();
            advertiser
                .withdrawn
                .retain(|prefix| content.prefixes.iter().all(|it| it.prefix != *prefix));
            advertiser.withdrawn.truncate(Advertisement::MAX_PREFIXES);
            if advertiser.content != content {
                (advertiser.content, advertiser.initial) =
                    (content, MAX_INITIAL_RTR_ADVERTISEMENTS);
                advertiser.multicast_by(now);
            }
            self.advertisers.insert(id, advertiser);
        }
    }

    fn content(&self, id: PortId, port: &Port, settings: &Advertising) -> Advertisement {
        let (valid, preferred) = (settings.valid_lifetime, settings.preferred_lifetime);
        let prefixes = settings.prefixes.clone().unwrap_or_else(|| self.addresses.prefixes(id));
        Advertisement {
            hop_limit: CUR_HOP_LIMIT,
            managed: settings.managed,
            other: settings.other,
            lifetime: settings.lifetime,
            mac: port.mac,
            mtu: settings.mtu.map_or(port.mtu, |mtu| mtu.min(port.mtu)),
            prefixes: prefixes
                .into_iter()
                .map(|prefix| Prefix { prefix, valid, preferred })
                .collect(),
            dns_servers: settings.dns_servers.clone(),
            // RFC 8106, 5.1.
            dns_lifetime: 3 * settings.interval.as_secs() as u32,
        }
    }

    /// Schedules the answer to a Router Solicitation (6.2.6). The answer is unicast where possible
    /// (RFC 7772), which saves a flood in a mesh.
    pub(super) fn receive_solicitation(
        &mut self,
        now: Instant,
        port: PortId,
        mac: Mac,
        from: Ipv6Addr,
    ) {
        let Some(advertiser) = self.advertisers.get_mut(&port) else { return };
        let due = now + MAX_RA_DELAY_TIME.mul_f64(self.random.f64());
        if from.is_unspecified()
            || !mac.is_station()
            || advertiser.answers.len() == MAX_UNICAST_ANSWERS
        {
            advertiser.multicast_by(due);
        } else if advertiser.answers.iter().all(|(_, _, waiting)| *waiting != from) {
            advertiser.answers.push((due, mac, from));
        }
    }

    /// Sends the advertisements that are due. Returns when the next is due.
    pub(super) fn advertise(&mut self, now: Instant) -> Option<Instant> {
        let mut frames = Vec::new();
        for (&port, advertiser) in &mut self.advertisers {
            let due: Vec<_> = advertiser.answers.extract_if(.., |(due, ..)| *due <= now).collect();
            frames.extend(due.into_iter().map(|(_, mac, to)| (port, advertiser.frame(mac, to))));
            if advertiser.multicast_at <= now {
                frames.push((port, advertiser.multicast()));
                // The interval is random, and shorter for the first advertisements (6.2.1 and
                // 6.2.4).
                let longest = advertiser.interval;
                let shortest = (longest / 3).max(MIN_DELAY_BETWEEN_RAS);
                let mut wait =
                    shortest + longest.saturating_sub(shortest).mul_f64(self.random.f64());
                advertiser.initial = advertiser.initial.saturating_sub(1);
                match advertiser.initial {
                    0 => advertiser.withdrawn.clear(),
                    _ => wait = wait.min(MAX_INITIAL_RTR_ADVERT_INTERVAL),
                }
                (advertiser.multicast_at, advertiser.multicast_allowed) =
                    (now + wait, now + MIN_DELAY_BETWEEN_RAS);
            }
        }
        frames.into_iter().for_each(|(port, frame)| self.send(port, frame));
        self.advertisers
            .values()
            .flat_map(|it| it.answers.iter().map(|(due, ..)| *due).chain([it.multicast_at]))
            .min()
    }

    /// Tells the hosts that this router is leaving.
    pub fn say_goodbye(&mut self) {
        self.ports.values_mut().for_each(|port| port.advertising = None);
        for (port, advertiser) in std::mem::take(&mut self.advertisers) {
            self.send(port, advertiser.final_frame());
        }
    }
}
