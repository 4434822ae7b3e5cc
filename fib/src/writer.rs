//! Changing the tables.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::{fmt, io};

use wire::NodeId;

use crate::entries::pack_mac;
use crate::layout::{IFINDEX_BUCKETS, MAX_PORTS, TERMINAL_WINDOW, VERSION};
use crate::reader::Tables;
use crate::trie::{Readers, Trie};
use crate::{
    Capacity, Duty, Fib, Label, Location, Memory, NextHop, NextHopId, OutputSet, PathSet,
    PathSetId, Port, PortFlags, PortId, Stream, Terminal,
};

/// One change. `None` removes the entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Update {
    NodeId(NodeId),
    Port(PortId, Option<Port>),
    /// The indices of the interfaces that receive for a port, as the active members of a bond do.
    Members(PortId, Vec<u32>),
    /// The IDs of the VLANs on a port that are ports of their own.
    VlanPorts(PortId, Vec<u16>),
    Duty(PortId, Duty),
    NextHop(NextHopId, Option<NextHop>),
    /// The link that takes a next hop's frames if they came in on that next hop's own port.
    RelayHop(NextHopId, Option<NextHopId>),
    PathSet(PathSetId, PathSet),
    /// Whether a next hop is a branch of the distribution tree.
    Branch(NextHopId, bool),
    Label(NodeId, Option<Label>),
    /// The smallest link MTU on the shortest paths to a node, or 0 if it is not known.
    PathMtu(NodeId, u16),
    Terminal(Terminal, Option<Location>),
    /// The lane of each branch that has listeners behind it.
    Lanes(Vec<(NextHopId, u8)>),
    Stream(Stream, Option<OutputSet>),
}

/// An entry did not fit. The table is unchanged.
#[derive(Debug, PartialEq, Eq)]
pub struct TableFull;

impl fmt::Display for TableFull {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the table is full")
    }
}

impl std::error::Error for TableFull {}

/// The one handle that can change the tables.
pub struct Writer {
    fib: Fib,
    trie: Trie,
}

impl Writer {
    /// Takes over empty tables.
    pub fn new(node_id: NodeId, memory: Memory) -> Self {
        let fixed = &memory.fixed[0];
        let hash_bits = (memory.terminals.len() - TERMINAL_WINDOW).ilog2();
        fixed.version.store(VERSION, Relaxed);
        fixed.node_id.store(node_id.get(), Relaxed);
        fixed.terminal_shift.store(u64::BITS - hash_bits, Relaxed);
        fixed.seed.store(fastrand::u64(..), Relaxed);
        let tables = Tables {
            readers: Readers::new(memory.back_trie.is_some()),
            memory,
            forwarding: AtomicU64::new(0),
            standby: AtomicU64::new(0),
            access_ports: AtomicU64::new(0),
        };
        let fib = Fib { tables: Arc::new(tables) };
        let mut writer = Self { trie: Trie::new(fib.clone()), fib };
        writer.set_fixed_adjacencies();
        writer
    }

    /// Tables that no XDP program reads.
    pub fn on_heap(node_id: NodeId, capacity: Capacity) -> io::Result<Self> {
        Ok(Self::new(node_id, Memory::on_heap(capacity)?))
    }

    /// The IPv6 routes.
    pub fn trie(&mut self) -> &mut Trie {
        &mut self.trie
    }

    pub fn fib(&self) -> &Fib {
        &self.fib
    }

    pub fn apply(&mut self, update: Update) -> Result<(), TableFull> {
        let fixed = self.fib.fixed();
        match update {
            Update::Port(id, port) => self.set_port(id, port)?,
            Update::Members(id, members) => self.set_members(id, &members)?,
            Update::VlanPorts(id, vlans) => {
                // Untagged frames are looked up as VLAN 0, and always stay with the port.
                for (vlan, ports) in (0..).zip(&self.fib.tables.memory.trunks[0].by_vlan).skip(1) {
                    set_bit(ports, id.index(), vlans.contains(&vlan));
                }
            }
            Update::NodeId(node) => fixed.node_id.store(node.get(), Relaxed),
            Update::Duty(id, duty) => {
                set_bit(&self.fib.tables.forwarding, id.index(), duty == Duty::Forwarding);
                set_bit(&self.fib.tables.standby, id.index(), duty == Duty::Standby);
            }
            Update::NextHop(id, hop) => self.fib.set_next_hop(id, hop)?,
            Update::RelayHop(id, relay) => {
                self.fib.set_relay_hop(id, relay.unwrap_or(NextHopId::NONE))
            }
            Update::PathSet(id, hops) => self.fib.set_path_set(id, &hops),
            Update::Branch(id, on) => set_bit(&fixed.tree[id.index() / 64], id.index() % 64, on),
            Update::Label(node, label) => {
                let word =
                    label.map_or(0, |label| label.via.index() | label.upstream.index() << 16);
                fixed.labels[node.get() as usize].store(word as u32, Release);
            }
            Update::PathMtu(node, mtu) => self.fib.path_mtu_slot(node).store(mtu, Relaxed),
            Update::Lanes(branches) => self.fib.set_lanes(&branches),
            Update::Stream(stream, outlets) => self.fib.set_stream(stream, outlets)?,
            Update::Terminal(terminal, location) => self.fib.set_terminal(terminal, location)?,
        }
        Ok(())
    }

    /// Says between which routed ports, given as bits, groups of a scope may pass.
    pub fn set_zone(&mut self, scope: u8, ports: u64) {
        self.fib.fixed().zones[usize::from(scope)].store(ports, Relaxed);
    }

    fn set_port(&self, id: PortId, port: Option<Port>) -> Result<(), TableFull> {
        let slot = &self.fib.fixed().ports[id.index()];
        let before = self.fib.port(id).map(|port| port.ifindex);
        let link = port.map_or(0, |port| {
            slot.mac.store(pack_mac(port.mac), Relaxed);
            u64::from(port.ifindex) | u64::from(port.mtu) << 32 | u64::from(port.flags.0) << 48
        });
        slot.link.store(link, Release);

        let floods = port
            .is_some_and(|port| port.flags.has(PortFlags::ACCESS) && port.flags.has(PortFlags::UP));
        set_bit(&self.fib.tables.access_ports, id.index(), floods);
        let after = port.map(|port| port.ifindex);
        if before == after { Ok(()) } else { self.set_members(id, &[]) }
    }

    /// Makes the port's own interface and these others the only ones that lead to the port.
    fn set_members(&self, id: PortId, members: &[u32]) -> Result<(), TableFull> {
        let own = self.fib.port(id).map(|port| port.ifindex);
        let entries: Vec<u64> = (own.iter().chain(members).filter(|_| own.is_some()))
            .map(|ifindex| u64::from(*ifindex) | (id.index() as u64) << 32)
            .collect();
        let slots = &self.fib.fixed().by_ifindex;
        for slot in slots {
            let entry = slot.load(Relaxed);
            if entry >> 32 == id.index() as u64 && !entries.contains(&entry) {
                slot.store(0, Release);
            }
        }
        entries.into_iter().try_for_each(|entry| {
            let window = &slots[entry as u32 as usize % IFINDEX_BUCKETS..][..MAX_PORTS];
            let find = |wanted: u64| window.iter().find(|slot| slot.load(Relaxed) == wanted);
            find(entry).or_else(|| find(0)).map(|slot| slot.store(entry, Release)).ok_or(TableFull)
        })
    }
}

fn set_bit(word: &AtomicU64, bit: usize, on: bool) {
    word.store(word.load(Relaxed) & !(1 << bit) | u64::from(on) << bit, Release);
}
