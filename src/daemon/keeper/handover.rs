//! Claiming what the last daemon left with its keeper.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use dataplane::{KeptLinks, Mode, descriptors};
use fib::OldTables;
use socket2::{Domain, SockAddr, Socket, Type};
use tracing::info;

use super::{HandoverState, REFUSED, TAKEN, address};
use crate::daemon::host::Changes;

/// A keeper answers only after its daemon's process has ended.
const TIMEOUT: Duration = Duration::from_secs(3);

/// If this is dropped and not accepted, the keeper carries on for the rest of the grace time.
pub struct Handover {
    keeper: Socket,
    pub state: HandoverState,
    /// `None` if the tables have an unknown layout.
    pub old_tables: Option<OldTables>,
    /// The ports' XDP and tc links, by interface index.
    pub links: BTreeMap<u32, KeptLinks>,
    /// These sockets keep the ports promiscuous until the ports are open again.
    _packet_sockets: Vec<OwnedFd>,
}

impl Handover {
    /// `None` if there is no keeper, or if its state was refused.
    pub fn claim(socket: &Path) -> Option<Self> {
        let mut keeper = Socket::new(Domain::UNIX, Type::SEQPACKET, None).ok()?;
        keeper.set_read_timeout(Some(TIMEOUT)).ok()?;
        keeper.set_write_timeout(Some(TIMEOUT)).ok()?;
        keeper.connect(&SockAddr::unix(address(socket)).ok()?).ok()?;
        let (message, mut fds) =
            descriptors::receive(&keeper).ok().filter(|(message, _)| !message.is_empty())?;
        let state = serde_json::from_slice::<HandoverState>(&message).ok();
        let Some(state) = state.filter(|it| fds.len() == it.descriptors()) else {
            info!("the last daemon was of a version that this one cannot take over from");
            drop(fds);
            keeper.send(&[REFUSED]).ok()?;
            let _ = keeper.read(&mut [0]);
            return None;
        };
        let old_tables = OldTables::read(fds[0].as_fd(), fds[1].as_fd());
        let mut tc_links = fds.split_off(state.first_tc_link()).into_iter();
        let mut fds = fds.into_iter().skip(2);
        let mut links = BTreeMap::new();
        let mut packet_sockets = Vec::new();
        for port in &state.ports {
            let mode = if port.is_generic { Mode::Generic } else { Mode::Native };
            let tc_link = if port.has_tc_link { tc_links.next() } else { None };
            links.insert(port.ifindex, KeptLinks { link: fds.next()?, mode, tc_link });
            packet_sockets.extend(fds.next());
        }
        Some(Self { keeper, state, old_tables, links, _packet_sockets: packet_sockets })
    }

    /// Tells the keeper to end without undoing anything. Returns the changes that belong to no port.
    pub fn accept(self) -> Changes {
        // This fails only if the keeper has ended already.
        let _ = self.keeper.send(&[TAKEN]);
        Changes(self.state.changes)
    }
}
