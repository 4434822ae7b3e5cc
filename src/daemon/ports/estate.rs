//! What the ports leave with the keeper, and what they take over from the last daemon's.

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::time::Duration;

use control::wmrp::MeshPeers;
use dataplane::{Engine, KeptLinks, Mode, Path, PortDescriptors};
use fib::PortId;
use tracing::warn;
use wire::Mac;

use super::{Port, Ports};
use crate::daemon::host::Changes;
use crate::daemon::keeper::{Estate, Keeper, KeptPort};

/// Less than a port that stands by waits for a silent forwarder, so that no frame is forwarded by both.
const BEFORE_TAKEOVER: Duration = Duration::from_secs(1);

pub(super) struct Bequest {
    socket: PathBuf,
    id_address: Option<Mac>,
    keeper: Option<Keeper>,
    /// What it was last told. `None` once a descriptor has changed.
    pub told: Option<Estate>,
    has_warned: bool,
}

impl Ports {
    pub fn inherit(&mut self, links: BTreeMap<u32, KeptLinks>, changes: Vec<(PortId, Changes)>) {
        self.dataplane.inherit(links);
        self.changes.extend(changes);
    }

    /// Leaves these interfaces as they are, for the process to end.
    pub fn release_all_but(&mut self, kept: &[u32]) {
        self.running = false;
        let is_ours =
            |port: &mut Port| port.interface.as_ref().is_none_or(|it| !kept.contains(&it.ifindex));
        for port in self.ports.extract_if(.., is_ours).collect::<Vec<Port>>() {
            self.give_back(port);
        }
        self.host_changes = Changes::default();
    }

    pub fn take_over(&mut self) {
        self.dataplane.take_over();
        self.tell_keeper();
    }

    pub fn start_keeper(&mut self, socket: PathBuf, id_address: Option<Mac>) {
        self.bequest =
            Some(Bequest { socket, id_address, keeper: None, told: None, has_warned: false });
        self.tell_keeper();
    }

    /// If anything has changed. A keeper that has died is replaced.
    pub fn tell_keeper(&mut self) {
        let Some(mut bequest) = self.bequest.take() else { return };
        if bequest.keeper.take_if(|keeper| !keeper.is_alive()).is_some() {
            bequest.told = None;
        }
        let open: Vec<(&Port, PortDescriptors<'_>)> = self
            .ports
            .iter()
            .filter_map(|port| Some((port, self.dataplane.port_descriptors(port.id)?)))
            .collect();
        let estate = Estate {
            grace: self.grace(),
            routes: self.rib.call(|rib| rib.router().usage().routes),
            ports: open.iter().map(|(port, _)| self.kept(port)).collect(),
            changes: self.host_changes.0.clone(),
            id_address: bequest.id_address.map(|mac| mac.0),
        };
        if bequest.told.as_ref() != Some(&estate) {
            let mut tell = || -> anyhow::Result<()> {
                let sockets = open.iter().flat_map(|(_, it)| [it.link, it.packet_socket]);
                let tc_links = open.iter().filter_map(|(port, _)| self.tc.ingress_link(port.id));
                let held: Vec<BorrowedFd<'_>> =
                    self.dataplane.tables()?.into_iter().chain(sockets).chain(tc_links).collect();
                let keeper =
                    bequest.keeper.take().map_or_else(|| Keeper::start(&bequest.socket), Ok)?;
                keeper.tell(&estate, &held)?;
                bequest.keeper = Some(keeper);
                Ok(())
            };
            match tell() {
                Ok(()) => bequest.told = Some(estate),
                Err(error) if !std::mem::replace(&mut bequest.has_warned, true) => {
                    warn!("forwarding will not outlive the daemon, as there is no keeper: {error}")
                }
                Err(_) => {}
            }
        }
        self.bequest = Some(bequest);
    }

    /// Neighbours send to a node for as long as it echoes their probes. That must not go on where XDP cannot forward for them.
    fn grace(&self) -> Duration {
        let MeshPeers { ports, has_standby } =
            self.wmrp.call(|service| service.wmrp().mesh_peers());
        let forwards = |port: &Port| port.path.as_ref().is_some_and(Path::switches_in_xdp);
        let sends = |port: &Port| port.path.as_ref().is_some_and(|it| it.transmit() == Engine::Xdp);
        let serves_neighbors = self
            .ports
            .iter()
            .filter(|port| ports >> port.id.index() & 1 == 1)
            .all(|port| forwards(port) && sends(port));
        // Tables that are two daemons old are not handed on again.
        if self.dataplane.is_deferring() || !serves_neighbors || !self.ports.iter().any(forwards) {
            Duration::ZERO
        } else if has_standby {
            self.grace.min(BEFORE_TAKEOVER)
        } else {
            self.grace
        }
    }

    fn kept(&self, port: &Port) -> KeptPort {
        KeptPort {
            ifindex: port.interface.as_ref().map_or(0, |it| it.ifindex),
            role: port.wishes.role,
            is_generic: port.path.as_ref().is_some_and(|it| it.mode == Mode::Generic),
            has_tc_link: self.tc.ingress_link(port.id).is_some(),
            changes: self.changes.get(&port.id).map_or(Vec::new(), |it| it.0.clone()),
        }
    }
}
