//! The stations that each radio lists: what their coming and going means for links and terminals.
//!
//! The caller gives a radio's whole list whenever it may have changed, so no event can be missed.
//! A new station is greeted, and one that has left takes its link with it. An access point's
//! stations are also terminals. Each is announced while it is associated, and is dropped from the
//! radio when it appears elsewhere, because the radio would keep the other stations' frames for it.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fib::{Location, PortId, Terminal};
use tracing::info;
use wire::{Mac, Vlan};

use super::Wmrp;
use super::config::Station;
use super::links::LinkId;

/// How often the access points' stations are compared with the terminal table.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// How long a station must be elsewhere before it is dropped. A station that is still here comes
/// back with any frame, such as its answer to the probe that the other node's claim causes.
const ELSEWHERE_FOR: Duration = Duration::from_secs(1);
/// That time doubles each time that a station is dropped, up to this. A host that uses one address
/// on Wi-Fi and on a cable would otherwise be dropped without pause.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

/// A drop is forgotten after this time and twice the station's next wait.
const FORGET_DROP: Duration = Duration::from_secs(30);

/// Where the terminal table has a station of an access point.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// The station has just associated, and is not announced yet.
    Arrived,
    Here,
    ElsewhereSince(Instant),
    /// The radio has been asked to drop the station.
    Dropped,
}

#[derive(Default)]
pub(super) struct AccessPoints {
    stations: BTreeMap<LinkId, Presence>,
    /// For each station that was dropped lately, its next wait, and when to forget the station.
    waits: BTreeMap<LinkId, (Duration, Instant)>,
    check_at: Option<Instant>,
    to_drop: VecDeque<LinkId>,
}

impl Wmrp {
    /// Takes all the authorised stations of a radio port, in any mode. A port that is down has none.
    pub fn set_stations(&mut self, now: Instant, port: PortId, stations: &[Station]) {
        let Some(radio) = self.cx.radio(port) else { return };
        let listed = stations.iter().filter(|it| it.mac.is_station());
        let new: BTreeMap<Mac, Station> = listed.map(|it| (it.mac, *it)).collect();
        let old: BTreeMap<Mac, Station> =
            self.cx.stations.insert(port, new.clone()).unwrap_or_default();
        for mac in old.keys().filter(|mac| !new.contains_key(mac)) {
            self.station_left(now, (port, *mac));
        }
        for (mac, station) in new {
            let link: LinkId = (port, mac);
            self.links.record_station(now, &mut self.cx, &mut self.routes, link, &station);
            if old.get(&mac).is_some_and(|it| it.association == station.association) {
                continue;
            }
            self.lans.station_joined(now, port);
            if radio.is_access_point {
                // Most such stations are passengers, and one that is an Rbridge greets first.
                self.cx.hello_soon(now, port);
                self.access_points.stations.insert(link, Presence::Arrived);
                self.access_points.check_at = Some(now);
            } else {
                self.cx.greet(now, port);
            }
        }
    }

    /// A station that an access point should disconnect.
    pub fn next_station_to_drop(&mut self) -> Option<(PortId, Mac)> {
        self.access_points.to_drop.pop_front().or_else(|| self.lans.next_station_to_drop())
    }

    /// Forgets the stations of a port that went down or changed its mode.
    pub(super) fn forget_stations(&mut self, port: PortId) {
        self.cx.stations.remove(&port);
        self.access_points.stations.retain(|(on, _), _| *on != port);
    }

    fn station_left(&mut self, now: Instant, link @ (port, mac): LinkId) {
        // A mesh peer at the edge of range comes and goes, and is no better when it returns.
        if !self.cx.is_access_point(port) {
            self.links.remember_quality(now, link);
        }
        self.links.remove(&mut self.cx, &mut self.routes, |it| it == link, "its station has left");
        self.lans.station_left(&mut self.cx, link);
        if self.access_points.stations.remove(&link).is_some() {
            self.terminals.withdraw_station(now, &mut self.cx, &mut self.multicast, port, mac);
        }
    }

    /// Announces the access points' stations, and drops those that are elsewhere. Returns when to call again.
    pub(super) fn check_stations(&mut self, now: Instant) -> Option<Instant> {
        // A node that is restarting does not know yet which of its stations have moved away.
        if now < self.access_points.check_at? || self.restart.is_some() {
            return self.access_points.check_at.filter(|at| now < *at);
        }
        self.access_points.waits.retain(|_, (_, until)| now < *until);
        let mut stations = std::mem::take(&mut self.access_points.stations);
        for (&link, presence) in &mut stations {
            *presence = self.check_station(now, link, *presence);
        }
        self.access_points.check_at = (!stations.is_empty()).then_some(now + CHECK_INTERVAL);
        self.access_points.stations = stations;
        self.access_points.check_at
    }

    fn check_station(&mut self, now: Instant, link: LinkId, presence: Presence) -> Presence {
        let (port, mac) = link;
        let terminal = Terminal { vlan: Vlan::NONE, mac };
        let wait: Duration = self.access_points.waits.get(&link).map_or(ELSEWHERE_FOR, |it| it.0);
        match (presence, self.terminals.reachable(&self.cx, &self.routes, terminal)) {
            _ if !self.lans.forwards_on(port) => presence,
            (Presence::Arrived, _) | (Presence::Here, None) => {
                let idle: Duration = self.cx.stations[&port][&mac].idle;
                let Self { cx, terminals, multicast, .. } = self;
                terminals.learn_station(now, cx, multicast, port, terminal, idle);
                Presence::Here
            }
            (_, Some(Location::Local(on))) if on == port => {
                self.terminals.keep_station(now, &self.cx, terminal);
                Presence::Here
            }
            (Presence::Here, _) => Presence::ElsewhereSince(now),
            (Presence::ElsewhereSince(at), _) if now >= at + wait => {
                let next: Duration = LONGEST_WAIT.min(wait * 2);
                self.access_points.waits.insert(link, (next, now + next * 2 + FORGET_DROP));
                info!(%mac, "{}: the station {mac} has appeared elsewhere", self.cx.port_name(port));
                self.access_points.to_drop.push_back(link);
                Presence::Dropped
            }
            _ => presence,
        }
    }
}
