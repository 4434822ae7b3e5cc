//! Telling WMRP of each radio's stations, and disconnecting those that have roamed away.
//!
//! A driver may take long to answer, so this has a thread of its own, for which no other thread
//! waits. The thread lists a radio's stations whenever the kernel says that they have changed. It
//! also polls, because the kernel announces neither rates and signals nor that a station has been
//! authorised.

mod table;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fib::{PortId, Queue};
use tracing::{debug, info};
use wire::Mac;

use crate::netlink::{Nl80211, RadioEvent, RadioEvents};
use crate::wmrp::WmrpService;
use crate::{Handle, Next, Service};
use table::StationTable;

/// How often a radio is polled while a station is expected at any moment, and for how long.
const FAST_INTERVAL: Duration = Duration::from_millis(15);
const FAST_PERIOD: Duration = Duration::from_secs(2);
/// How often a radio is polled while it has Rbridges, or a station whose handshake is slow.
const INTERVAL: Duration = Duration::from_millis(250);
const IDLE_INTERVAL: Duration = Duration::from_secs(1);
/// The time for a deauthentication frame to reach a station that sleeps between beacons.
const DELETION_DELAY: Duration = Duration::from_millis(400);

/// A radio port that is up in WMRP.
#[derive(Clone, PartialEq)]
pub(crate) struct RadioPort {
    pub name: String,
    pub ifindex: u32,
    pub mac: Mac,
    /// When WMRP was last told of the port. It may have forgotten the stations then.
    pub set_at: Instant,
}

/// What a radio's driver has refused to do. Each field has the driver's error.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DriverRefusals {
    pub listing: Option<String>,
    pub deletion: Option<String>,
}

/// What WMRP's thread wants of this one.
pub(crate) struct Work {
    pub ports: BTreeMap<PortId, RadioPort>,
    pub stations_to_drop: Vec<(PortId, Mac)>,
}

struct Radio {
    port: RadioPort,
    table: StationTable,
    poll_at: Instant,
    refusals: DriverRefusals,
    /// The stations to deauthenticate after the next listing, each with its association.
    to_deauthenticate: BTreeMap<Mac, u64>,
    /// The deauthenticated stations, each with its association and the time to delete it.
    to_delete: BTreeMap<Mac, (u64, Instant)>,
}

pub(crate) struct Stations {
    wmrp: Handle<WmrpService>,
    /// Signals that WMRP's thread has new [`Work`].
    has_work: Arc<Queue<()>>,
    nl80211: Nl80211,
    events: RadioEvents,
    radios: BTreeMap<PortId, Radio>,
    associations: u64,
}

impl Stations {
    /// Starts the thread, which runs until the process ends.
    pub fn spawn(wmrp: Handle<WmrpService>, has_work: Arc<Queue<()>>) -> io::Result<()> {
        let handle = Handle::spawn("stations", |watcher| {
            let (nl80211, events) = (Nl80211::open()?, RadioEvents::open()?);
            watcher.watch(&events)?;
            watcher.watch(&*has_work)?;
            Ok(Self { wmrp, has_work, nl80211, events, radios: BTreeMap::new(), associations: 0 })
        });
        handle.map(drop)
    }

    fn fetch_work(&mut self, now: Instant) {
        let Work { ports, stations_to_drop } = self.wmrp.call(WmrpService::take_station_work);
        self.radios
            .retain(|id, it| ports.get(id).is_some_and(|new| new.ifindex == it.port.ifindex));
        for (id, port) in ports {
            let radio = self.radios.entry(id).or_insert_with(|| Radio::new(now, port.clone()));
            if radio.port != port {
                (radio.port, radio.poll_at) = (port, now);
            }
        }
        for (id, mac) in stations_to_drop {
            if let Some(radio) = self.radios.get_mut(&id)
                && let Some(association) = radio.table.association(mac)
            {
                radio.to_deauthenticate.insert(mac, association);
                radio.poll_at = now;
            }
        }
    }

    fn poll(&mut self, id: PortId) {
        let Some(radio) = self.radios.get_mut(&id) else { return };
        let started_at = Instant::now();
        let stations = match self.nl80211.stations(radio.port.ifindex) {
            Ok(reports) => {
                radio.refusals.listing = None;
                let stations = radio.table.update(started_at, &reports, &mut self.associations);
                radio.drop_stations(started_at, &mut self.nl80211);
                Some(stations)
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {
                radio.poll_at = Instant::now() + FAST_INTERVAL;
                return;
            }
            Err(error) => {
                radio.refusals.listing = Some(error.to_string()).filter(|_| !has_gone(&error));
                None
            }
        };
        let time_in_driver = started_at.elapsed();
        let has_failed = stations.is_none();
        let refusals = radio.refusals.clone();
        let has_neighbors = self.wmrp.call(move |service| {
            service.set_driver_refusals(id, refusals);
            if let Some(stations) = stations {
                service.change(|wmrp, now| wmrp.set_stations(now, id, &stations));
            }
            service.wmrp().has_neighbors_on(id)
        });
        let now = Instant::now();
        // A slow driver holds a lock that hostapd needs too, so it gets at least half of the time off.
        radio.poll_at = match has_failed {
            true => now + IDLE_INTERVAL,
            false => radio.next_poll(now, has_neighbors).max(now + time_in_driver),
        };
    }
}

impl Service for Stations {
    fn turn(&mut self, now: Instant) -> Next {
        if self.has_work.pop().is_some() {
            self.fetch_work(now);
        }
        for event in self.events.take() {
            self.radios.values_mut().for_each(|radio| radio.note(now, event));
        }
        let due = self.radios.iter().filter(|(_, it)| it.poll_at <= now);
        if let Some((&id, _)) = due.min_by_key(|(_, it)| it.poll_at) {
            self.poll(id);
            return Next::Now;
        }
        Next::after(self.has_work.may_sleep(), self.radios.values().map(|it| it.poll_at).min())
    }
}

impl Radio {
    fn new(now: Instant, port: RadioPort) -> Self {
        Self {
            port,
            table: StationTable::default(),
            poll_at: now,
            refusals: DriverRefusals::default(),
            to_deauthenticate: BTreeMap::new(),
            to_delete: BTreeMap::new(),
        }
    }

    fn note(&mut self, now: Instant, event: RadioEvent) {
        match event {
            RadioEvent::Station(ifindex, mac) if ifindex == self.port.ifindex => {
                self.table.note_event(mac)
            }
            RadioEvent::Interface(ifindex) if ifindex == self.port.ifindex => {}
            RadioEvent::Lost => {}
            _ => return,
        }
        self.poll_at = self.poll_at.min(now);
    }

    fn next_poll(&self, now: Instant, has_neighbors: bool) -> Instant {
        let pending_since = self.table.pending_since();
        // hostapd moves a station to a new AP VLAN just after that comes up, with no event.
        let waiting_since = pending_since.or(self.table.is_empty().then_some(self.port.set_at));
        let interval = match waiting_since {
            Some(since) if now < since + FAST_PERIOD => FAST_INTERVAL,
            _ if has_neighbors || pending_since.is_some() => INTERVAL,
            _ => IDLE_INTERVAL,
        };
        self.to_delete.values().map(|(_, at)| *at).fold(now + interval, Instant::min)
    }

    /// Takes the next step for each station that is to be dropped and has not associated again.
    ///
    /// hostapd does not notice that a station is deleted, and would ignore one that is in fact still
    /// there. So the station first gets a deauthentication frame, which makes it associate again.
    fn drop_stations(&mut self, now: Instant, nl80211: &mut Nl80211) {
        let RadioPort { name, ifindex, mac: own, .. } = &self.port;
        self.to_delete
            .retain(|mac, (association, _)| self.table.association(*mac) == Some(*association));
        for (mac, association) in std::mem::take(&mut self.to_deauthenticate) {
            if self.table.association(mac) != Some(association) {
                continue;
            }
            info!(%mac, "{name}: disconnecting the station {mac}");
            // A driver that handles associations in firmware may refuse, and sends the frame itself.
            if let Err(error) = nl80211.deauthenticate(*ifindex, *own, mac) {
                debug!(%mac, "{name}: cannot send a deauthentication frame to {mac}: {error}");
            }
            self.to_delete.entry(mac).or_insert((association, now + DELETION_DELAY));
        }
        for (mac, _) in self.to_delete.extract_if(.., |_, (_, at)| *at <= now) {
            let error = nl80211.delete_station(*ifindex, mac).err();
            self.refusals.deletion = error.filter(|it| !has_gone(it)).map(|it| it.to_string());
        }
    }
}

/// Whether the error only says that the station or its interface is no longer there.
fn has_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NetworkDown)
        || error.raw_os_error() == Some(libc::ENODEV)
}
