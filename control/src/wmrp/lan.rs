//! The LAN behind a port that faces terminals, and the other Rbridges on it.
//!
//! Each such port sends beacons, and listens for a moment before the `election` lets it forward.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{DropReason, Duty, Injection, PortId, Update};
use wire::wmrp::{Beacon, Kind, Message, Vtime};
use wire::{Mac, NodeId};

use super::Wmrp;
use super::neighbors::HOLD;
use super::origin::Fact;
use crate::Output;

/// How long a port listens: briefly, as a roaming terminal may be waiting...
const LISTEN: Duration = Duration::from_millis(20);
/// ...but longer while the node is starting, and longer still where there has been a rival.
const LISTEN_AT_START: Duration = Duration::from_millis(100);
const LISTEN_FOR_RIVAL: Duration = Duration::from_millis(300);
const STARTING: Duration = Duration::from_secs(1);
/// How long the mesh is given to confirm a rival, when the port or the path to the rival is new.
pub(super) const CONFIRMATION: Duration = Duration::from_secs(2);
/// The least time between two beacons, which is also their period while listening.
pub(super) const BEACON_GAP: Duration = Duration::from_millis(10);
/// The period and the validity, 1.5 s, when a rival has only our beacons to go by.
const WATCHED: (Duration, Vtime) = (Duration::from_millis(250), Vtime(0x84));
/// Terminals that move in bring a beacon forward at most this often.
const SUSPICION_GAP: Duration = Duration::from_millis(100);
const MAX_RIVALS: usize = 512;
const MAX_EARLY_FRAMES: usize = 128;

/// Another port on the LAN.
pub(super) struct Rival {
    pub node: NodeId,
    pub beacon: Beacon,
    until: Instant,
    pub reachable: bool,
    /// It has just become reachable, and counts unconfirmed until then.
    pub presumed_until: Instant,
    /// The address with which we have told the mesh that we hear it.
    announced: Option<Mac>,
}

pub(super) struct Lan {
    pub duty: Duty,
    pub up_since: Instant,
    pub listen_until: Instant,
    beacon_at: Instant,
    sent_at: Option<Instant>,
    pub rivals: BTreeMap<Mac, Rival>,
    /// The rival that this port stands by for.
    pub forwarder: Option<(Mac, NodeId)>,
    pub early: Vec<Injection>,
    /// The last station whose beacon lacked our key, the node that it named, and until when it counts.
    stranger: Option<(Mac, NodeId, Instant)>,
}

impl Lan {
    pub fn beacon_within(&mut self, now: Instant, gap: Duration) {
        self.beacon_at = self.beacon_at.min(self.sent_at.map_or(now, |at| now.max(at + gap)));
    }

    /// The Rbridges on the LAN to which the mesh has no path.
    pub fn outsiders(&self) -> impl Iterator<Item = (Mac, NodeId)> {
        let unreachable =
            self.rivals.iter().filter(|(_, it)| !it.reachable).map(|(mac, it)| (*mac, it.node));
        unreachable.chain(self.stranger.map(|(mac, node, _)| (mac, node)))
    }

    /// Whether a rival has only our beacons to go by.
    pub fn is_watched(&self) -> bool {
        self.rivals.values().any(|it| it.announced.is_some())
    }

    pub fn has_rival(&self, mac: Mac) -> bool {
        self.rivals.contains_key(&mac)
    }
}

impl Wmrp {
    pub(super) fn open_lan(&mut self, now: Instant, port: PortId) {
        let listen = if self.contested.contains(&port) {
            LISTEN_FOR_RIVAL
        } else if now < self.started + STARTING {
            LISTEN_AT_START
        } else {
            LISTEN
        };
        let lan = self.lans.entry(port).or_insert_with(|| Lan {
            duty: Duty::Listening,
            up_since: now,
            listen_until: now + listen,
            beacon_at: now,
            sent_at: None,
            rivals: BTreeMap::new(),
            forwarder: None,
            early: Vec::new(),
            stranger: None,
        });
        lan.beacon_within(now, BEACON_GAP);
    }

    pub(super) fn close_lan(&mut self, port: PortId) {
        let Some(lan) = self.lans.remove(&port) else { return };
        self.outputs.push_back(Output::Update(Update::Duty(port, Duty::Listening)));
        self.multicast.close(port);
        self.drop_terminals(|terminal| terminal.port == port);
        for (mac, rival) in lan.rivals {
            if let Some(own) = rival.announced {
                self.origin.withdraw(Fact::Lan(own, mac));
            }
        }
    }

    /// Gives up a LAN, and tells the rivals.
    pub(super) fn leave_lan(&mut self, port: PortId) {
        let shared = self.lans.get(&port).is_some_and(|lan| !lan.rivals.is_empty());
        self.close_lan(port);
        if shared {
            self.send_beacon(port, Duty::Standby, Vtime(0));
        }
    }

    pub(super) fn forwards_on(&self, port: PortId) -> bool {
        self.lans.get(&port).is_some_and(|lan| lan.duty == Duty::Forwarding)
    }

    /// A holder of the key is on the port, and its beacon has to wait for the handshake.
    pub(super) fn expect_rival(&mut self, now: Instant, port: PortId, greet: bool) {
        let Some(lan) = self.lans.get_mut(&port) else { return };
        lan.listen_until = lan.listen_until.max(lan.up_since + LISTEN_FOR_RIVAL);
        if greet {
            lan.beacon_within(now, BEACON_GAP);
        }
    }

    /// A frame had no good seal. If it is a beacon, an Rbridge of another mesh is on the LAN.
    pub(super) fn hear_stranger(
        &mut self,
        now: Instant,
        port: PortId,
        source: Mac,
        payload: &[u8],
    ) {
        if let Some(lan) = self.lans.get_mut(&port)
            && let Some(Ok(Message { header, .. })) = Message::parse_all(payload).next()
            && header.key.kind == Kind::BEACON
        {
            if lan.stranger.is_none() {
                lan.beacon_within(now, BEACON_GAP);
            }
            lan.stranger = Some((source, header.key.originator, now + HOLD.duration()));
        }
    }

    /// A terminal that was elsewhere has appeared, as one would if two LANs had just been joined.
    pub(super) fn suspect_rival(&mut self, now: Instant, port: PortId) {
        if let Some(lan) = self.lans.get_mut(&port) {
            lan.beacon_within(now, SUSPICION_GAP);
        }
    }

    pub(super) fn keep_early(&mut self, port: PortId, deed: Injection) {
        match self.lans.get_mut(&port) {
            Some(lan) if lan.duty == Duty::Forwarding && lan.rivals.is_empty() => {
                self.outputs.push_back(Output::Inject(deed));
            }
            Some(lan) if lan.duty == Duty::Listening && lan.early.len() < MAX_EARLY_FRAMES => {
                lan.early.push(deed);
            }
            _ => self.count_drop(port, DropReason::Standby),
        }
    }

    pub(super) fn receive_beacon(
        &mut self,
        now: Instant,
        port: PortId,
        source: Mac,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let beacon = Beacon::parse(message.body).map_err(|_| DropReason::Malformed)?;
        let (node, until) = (
            message.header.key.originator,
            now + message.header.vtime.duration().min(HOLD.duration()),
        );
        let reachable = self.is_reachable(node);
        let Some(lan) = self.lans.get(&port) else { return Ok(()) };
        // Forged beacons must not crowd out a real rival, or give its place to another node.
        let displaced = match lan.rivals.get(&source) {
            Some(rival) if rival.node != node && self.is_confirmed(port, source) => {
                return Err(DropReason::BadSource);
            }
            Some(rival) => (rival.node != node).then_some(source),
            None if lan.rivals.len() < MAX_RIVALS => None,
            None => Some(
                *lan.rivals
                    .keys()
                    .find(|mac| !self.is_confirmed(port, **mac))
                    .ok_or(DropReason::TableFull)?,
            ),
        };
        let Some(lan) = self.lans.get_mut(&port) else { return Ok(()) };
        if let Some(mac) = displaced
            && let Some(own) = lan.rivals.remove(&mac).and_then(|it| it.announced)
        {
            self.origin.withdraw(Fact::Lan(own, mac));
        }
        if beacon.listening || !lan.has_rival(source) {
            lan.beacon_within(now, BEACON_GAP);
        }
        let new = Rival { node, beacon, until, reachable, presumed_until: now, announced: None };
        let rival = lan.rivals.entry(source).or_insert(new);
        let has_yielded = rival.beacon.forwarding && !beacon.forwarding;
        (rival.beacon, rival.until) = (beacon, until);
        if has_yielded && self.forwards_on(port) && self.is_confirmed(port, source) {
            self.take_over(now, port, source, node);
        }
        Ok(())
    }

    /// Decides each port's duty, and sends the beacons that are due. Returns when to call again.
    pub(super) fn elect(&mut self, now: Instant) -> Option<Instant> {
        let mut next = None;
        let mut ports = self.lans.keys().next().copied();
        while let Some(port) = ports {
            let times = [
                next,
                self.follow_rivals(now, port),
                self.decide(now, port),
                Some(self.beacon(now, port)),
            ];
            next = times.into_iter().flatten().min();
            ports = self.lans.range(port..).nth(1).map(|(port, _)| *port);
        }
        next
    }

    /// Forgets silent rivals, and tells the mesh of those that need confirming. Returns the next expiry.
    fn follow_rivals(&mut self, now: Instant, port: PortId) -> Option<Instant> {
        let mut rivals = std::mem::take(&mut self.lans.get_mut(&port)?.rivals);
        let own = &self.ports[&port];
        let (own_mac, core) = (own.mac, own.role.faces_rbridges());
        for (&mac, rival) in &mut rivals {
            let reachable = self.is_reachable(rival.node);
            if reachable && !rival.reachable {
                rival.presumed_until = now + CONFIRMATION;
            }
            rival.reachable = reachable;
            if reachable {
                self.contested.insert(port);
            }
            // Beacons may be lost where echoes get through, or where nearly nothing does.
            if let Some(until) =
                self.linked_until(port, mac, rival.node).filter(|_| rival.beacon.core)
            {
                rival.until = rival.until.max(until);
            }
            // Two nodes' ports that take Rbridges confirm each other by being neighbours.
            let neighborly = core && rival.beacon.core && rival.node != self.config.node_id;
            let wanted = (now < rival.until && reachable && !neighborly).then_some(own_mac);
            let before = std::mem::replace(&mut rival.announced, wanted);
            if before != wanted {
                if let Some(own) = before {
                    self.origin.withdraw(Fact::Lan(own, mac));
                }
                if let Some(own) = wanted {
                    self.origin.announce(Fact::Lan(own, mac));
                }
            }
        }
        rivals.retain(|_, rival| now < rival.until);
        let times = rivals.values().flat_map(|rival| [rival.until, rival.presumed_until]);
        let lan = self.lans.get_mut(&port)?;
        lan.stranger.take_if(|(.., until)| now >= *until);
        let next = times.chain(lan.stranger.map(|(.., until)| until)).filter(|at| *at > now).min();
        lan.rivals = rivals;
        next
    }

    /// Returns when the next is due.
    fn beacon(&mut self, now: Instant, port: PortId) -> Instant {
        if let Some(lan) = self.lans.get(&port).filter(|lan| now < lan.beacon_at) {
            return lan.beacon_at;
        }
        let round_at = self.next_round(now);
        let Some(lan) = self.lans.get_mut(&port) else { return round_at };
        let (period, validity) = match lan.duty {
            Duty::Listening if now < lan.listen_until => (BEACON_GAP, WATCHED.1),
            _ if lan.is_watched() => WATCHED,
            _ => (round_at - now, HOLD),
        };
        (lan.sent_at, lan.beacon_at) = (Some(now), now + period);
        let duty = lan.duty;
        self.send_beacon(port, duty, validity);
        now + period
    }

    fn send_beacon(&mut self, port: PortId, duty: Duty, validity: Vtime) {
        let core = self.ports[&port].role.faces_rbridges();
        let beacon = Beacon {
            forwarding: duty == Duty::Forwarding,
            listening: duty == Duty::Listening,
            core,
        };
        self.send_link_local(port, validity, &[(Kind::BEACON, beacon.body().to_vec())]);
    }
}
