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

use super::{Estate, REFUSED, TAKEN, address};
use crate::daemon::host::Changes;

/// A keeper answers once its daemon is quite dead.
const PATIENCE: Duration = Duration::from_secs(3);

/// If this is dropped and not accepted, the keeper carries on for the rest of the grace time.
pub struct Inheritance {
    keeper: Socket,
    pub estate: Estate,
    /// `None` if the tables have an unknown layout.
    pub old_tables: Option<OldTables>,
    /// By interface index.
    pub links: BTreeMap<u32, KeptLinks>,
    /// They keep the ports promiscuous until they are open again.
    _packet_sockets: Vec<OwnedFd>,
}

impl Inheritance {
    /// `None` if there is no keeper, or is none any more.
    pub fn claim(socket: &Path) -> Option<Self> {
        let mut keeper = Socket::new(Domain::UNIX, Type::SEQPACKET, None).ok()?;
        keeper.set_read_timeout(Some(PATIENCE)).ok()?;
        keeper.set_write_timeout(Some(PATIENCE)).ok()?;
        keeper.connect(&SockAddr::unix(address(socket)).ok()?).ok()?;
        let (message, mut held) =
            descriptors::receive(&keeper).ok().filter(|(message, _)| !message.is_empty())?;
        let estate = serde_json::from_slice::<Estate>(&message).ok();
        let Some(estate) = estate.filter(|it| held.len() == it.descriptors()) else {
            info!("the last daemon was of a version that this one cannot take over from");
            drop(held);
            keeper.send(&[REFUSED]).ok()?;
            let _ = keeper.read(&mut [0]);
            return None;
        };
        let old_tables = OldTables::read(held[0].as_fd(), held[1].as_fd());
        let mut tc_links = held.split_off(estate.first_tc_link()).into_iter();
        let (mut held, mut links, mut packet_sockets) =
            (held.into_iter().skip(2), BTreeMap::new(), Vec::new());
        for port in &estate.ports {
            let mode = if port.is_generic { Mode::Generic } else { Mode::Native };
            let tc_link = if port.has_tc_link { tc_links.next() } else { None };
            links.insert(port.ifindex, KeptLinks { link: held.next()?, mode, tc_link });
            packet_sockets.extend(held.next());
        }
        Some(Self { keeper, estate, old_tables, links, _packet_sockets: packet_sockets })
    }

    /// The keeper ends, and undoes nothing. Returns the changes that belong to no port.
    pub fn accept(self) -> Changes {
        // If it has gone already, so much the better.
        let _ = self.keeper.send(&[TAKEN]);
        Changes(self.estate.changes)
    }
}
