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
use crate::daemon::keeper::{HandoverState, Keeper, KeptPort};

/// A standby port waits longer than this for a silent forwarder, so the two never both forward a frame.
const GRACE_WITH_STANDBY: Duration = Duration::from_secs(1);

/// The daemon's keeper, and what it takes to start another.
pub(super) struct KeeperClient {
    socket: PathBuf,
    id_address: Option<Mac>,
    keeper: Option<Keeper>,
    /// The state that the keeper has. `None` once a descriptor has changed.
    pub last_sent: Option<HandoverState>,
    has_warned: bool,
}

impl Ports {
    pub fn inherit(&mut self, links: BTreeMap<u32, KeptLinks>, changes: Vec<(PortId, Changes)>) {
        self.dataplane.inherit(links);
        self.changes.extend(changes);
    }

    pub fn take_over(&mut self) {
        self.dataplane.take_over();
        self.update_keeper();
    }

    pub fn start_keeper(&mut self, socket: PathBuf, id_address: Option<Mac>) {
        self.keeper = Some(KeeperClient {
            socket,
            id_address,
            keeper: None,
            last_sent: None,
            has_warned: false,
        });
        self.update_keeper();
    }

    /// Sends the state to the keeper, if the state has changed. A keeper that has died is replaced.
    pub fn update_keeper(&mut self) {
        let Some(mut client) = self.keeper.take() else { return };
        if client.keeper.take_if(|keeper| !keeper.is_alive()).is_some() {
            client.last_sent = None;
        }
        let open: Vec<(&Port, PortDescriptors<'_>)> = self
            .ports
            .iter()
            .filter_map(|port| Some((port, self.dataplane.port_descriptors(port.id)?)))
            .collect();
        let state = HandoverState {
            grace: self.grace(),
            routes: self.rib.call(|rib| rib.router().usage().routes),
            ports: open.iter().map(|(port, _)| self.kept(port)).collect(),
            changes: self.host_changes.0.clone(),
            id_address: client.id_address.map(|mac| mac.0),
        };
        if client.last_sent.as_ref() != Some(&state) {
            let mut send = || -> anyhow::Result<()> {
                let sockets = open.iter().flat_map(|(_, it)| [it.link, it.packet_socket]);
                let tc_links = open.iter().filter_map(|(port, _)| self.tc.ingress_link(port.id));
                let fds: Vec<BorrowedFd<'_>> =
                    self.dataplane.tables()?.into_iter().chain(sockets).chain(tc_links).collect();
                let keeper =
                    client.keeper.take().map_or_else(|| Keeper::start(&client.socket), Ok)?;
                keeper.send(&state, &fds)?;
                client.keeper = Some(keeper);
                Ok(())
            };
            match send() {
                Ok(()) => client.last_sent = Some(state),
                Err(error) if !std::mem::replace(&mut client.has_warned, true) => {
                    warn!("forwarding will not outlive the daemon, as there is no keeper: {error}")
                }
                Err(_) => {}
            }
        }
        self.keeper = Some(client);
    }

    /// How long XDP may forward without a daemon. Neighbours send to a node for as long as XDP echoes
    /// their probes, so the time is zero if XDP cannot forward their frames.
    fn grace(&self) -> Duration {
        let MeshPeers { ports, has_standby } =
            self.wmrp.call(|service| service.wmrp().mesh_peers());
        let forwards = |port: &Port| port.path.as_ref().is_some_and(Path::switches_in_xdp);
        let sends = |port: &Port| port.path.as_ref().is_some_and(|it| it.transmit() == Engine::Xdp);
        let mut peer_ports = self.ports.iter().filter(|port| ports >> port.id.index() & 1 == 1);
        let serves_neighbors = peer_ports.all(|port| forwards(port) && sends(port));
        // The last daemon's tables are not handed on a second time.
        if self.dataplane.is_deferring() || !serves_neighbors || !self.ports.iter().any(forwards) {
            Duration::ZERO
        } else if has_standby {
            self.grace.min(GRACE_WITH_STANDBY)
        } else {
            self.grace
        }
    }

    fn kept(&self, port: &Port) -> KeptPort {
        KeptPort {
            ifindex: port.ifindex().unwrap_or(0),
            role: port.config.role,
            is_generic: port.path.as_ref().is_some_and(|it| it.mode == Mode::Generic),
            has_tc_link: self.tc.ingress_link(port.id).is_some(),
            changes: self.changes.get(&port.id).map_or(Vec::new(), |it| it.0.clone()),
        }
    }
}
