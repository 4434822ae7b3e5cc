//! Reading the tables that an earlier daemon left, and by which XDP is still forwarding.

use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use wire::{Mac, NodeId};

use crate::entries::unpack_mac;
use crate::layout::{Fixed, TERMINAL_WINDOW, TerminalSlot, VERSION};
use crate::{Location, PortId, Table, Terminal};

/// The neighbours and local terminals in an earlier daemon's tables. Ports are given by interface
/// index, as the new daemon numbers them afresh.
#[derive(Debug)]
pub struct OldTables {
    pub node_id: NodeId,
    pub neighbors: Vec<(u32, Mac)>,
    pub terminals: Vec<(u32, Terminal)>,
}

impl OldTables {
    /// Returns `None` if the tables have another version's layout.
    pub fn read(fixed: BorrowedFd<'_>, terminals: BorrowedFd<'_>) -> Option<Self> {
        if Table::<AtomicU32>::of_map(fixed, 1).ok()?[0].load(Relaxed) != VERSION {
            return None;
        }
        let fixed = &Table::<Fixed>::of_map(fixed, 1).ok()?[0];
        let hash_bits = u64::BITS.checked_sub(fixed.terminal_shift.load(Relaxed))?;
        let slots = usize::try_from(1_u32.checked_shl(hash_bits)?).ok()? + TERMINAL_WINDOW;
        let terminals = Table::<TerminalSlot>::of_map(terminals, slots).ok()?;

        let ifindex = |port: PortId| fixed.ports[port.index()].link.load(Relaxed) as u32;
        let links = fixed.next_hops.iter().map(|slot| slot.link.load(Relaxed));
        let neighbors = links
            .filter(|link| *link != 0)
            .map(|link| (ifindex(PortId::unpack(link >> 48)), unpack_mac(link)));
        let terminals = terminals.iter().filter_map(|slot| {
            let terminal = Terminal::unpack(slot.key.load(Relaxed))?;
            match Location::unpack(slot.location.load(Relaxed))? {
                Location::Local(port) => Some((ifindex(port), terminal)),
                Location::Remote(_) => None,
            }
        });
        Some(Self {
            node_id: NodeId::new(fixed.node_id.load(Relaxed))?,
            neighbors: neighbors.collect(),
            terminals: terminals.collect(),
        })
    }
}
