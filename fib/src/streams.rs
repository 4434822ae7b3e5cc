//! The multicast table: where each stream goes.
//!
//! A key is the 64-bit hash of a domain, a group and perhaps a source, under the secret seed, so
//! that it is one word. Entries never move. A removal leaves a tombstone unless the next slot is
//! free, so no live entry lies beyond a free slot, and a miss ends at the first free slot.

use std::net::Ipv6Addr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use wire::Vlan;

use crate::layout::{
    CHANNEL_BUCKETS, LANES, MAX_NEXT_HOPS, ROUTED_DOMAIN, STREAM_BUCKETS, STREAM_IN_USE,
    STREAM_WINDOW, StreamSlot,
};
use crate::reader::ones;
use crate::{Fib, NextHopId, PortId, TableFull};

const TOMBSTONE: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    /// Between routed ports.
    Routed,
    Mesh(Vlan),
}

/// A packet takes the entry for its source and group, or else its group's, or else its domain's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Default(Domain),
    Group(Domain, Ipv6Addr),
    Channel { domain: Domain, group: Ipv6Addr, source: Ipv6Addr },
}

/// The ports and tree branches that a stream is sent to. The caller leaves out the ingress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputSet {
    /// A bit for each port.
    pub ports: u64,
    /// A bit for each lane. Branches of the tree share a lane only if there are too few lanes.
    pub lanes: u64,
}

impl OutputSet {
    pub fn ports(self) -> impl Iterator<Item = PortId> {
        ones(self.ports).map(|bit| PortId::unpack(bit.into()))
    }
}

impl Fib {
    #[inline]
    pub fn outlets(&self, domain: Domain, group: [u8; 16], source: [u8; 16]) -> OutputSet {
        let default = self.domain_hash(domain);
        let any = self.address_hash(default, group);
        let has_channels = self.channels(any).load(Relaxed) != 0;
        has_channels
            .then(|| self.find_stream(self.address_hash(any, source)))
            .flatten()
            .or_else(|| self.find_stream(any))
            .or_else(|| self.find_stream(default))
            .unwrap_or_default()
    }

    /// The outlets of every stream: the mesh's multicast routers, or a router's upstream port.
    pub fn default_outlets(&self, domain: Domain) -> OutputSet {
        self.find_stream(self.domain_hash(domain)).unwrap_or_default()
    }

    /// The routed ports between which groups of this scope pass, as bits.
    #[inline]
    pub fn zone(&self, scope: u8) -> u64 {
        self.fixed().zones[usize::from(scope & 0xf)].load(Relaxed)
    }

    /// Whether a branch is in one of these lanes.
    #[inline]
    pub fn is_in_lanes(&self, branch: NextHopId, lanes: u64) -> bool {
        let lane = self.fixed().next_hops[branch.index()].lane.load(Relaxed);
        lane.checked_sub(1).is_some_and(|lane| lanes >> (usize::from(lane) % LANES) & 1 == 1)
    }

    #[inline]
    fn domain_hash(&self, domain: Domain) -> u64 {
        self.hash(match domain {
            Domain::Routed => ROUTED_DOMAIN,
            Domain::Mesh(vlan) => vlan.get().into(),
        })
    }

    #[inline]
    fn address_hash(&self, hash: u64, address: [u8; 16]) -> u64 {
        let [first, second]: [u64; 2] = zerocopy::transmute!(address);
        self.hash(self.hash(hash ^ first) ^ second)
    }

    #[inline]
    fn channels(&self, group_hash: u64) -> &AtomicU32 {
        &self.fixed().channels[(group_hash >> 32) as usize % CHANNEL_BUCKETS]
    }

    #[inline]
    fn find_stream(&self, hash: u64) -> Option<OutputSet> {
        let slot = &self.fixed().streams[self.stream_index(hash)?];
        let outlets =
            OutputSet { ports: slot.ports.load(Acquire), lanes: slot.lanes.load(Acquire) };
        (slot.key.load(Relaxed) == hash | STREAM_IN_USE).then_some(outlets)
    }

    #[inline]
    fn stream_index(&self, hash: u64) -> Option<usize> {
        let keys = window(hash).map(|at| (at, self.fixed().streams[at].key.load(Acquire)));
        keys.take_while(|(_, key)| *key != 0)
            .find(|(_, key)| *key == hash | STREAM_IN_USE)
            .map(|(at, _)| at)
    }

    /// Only the writer may call this.
    pub(crate) fn set_stream(
        &self,
        stream: Stream,
        outlets: Option<OutputSet>,
    ) -> Result<(), TableFull> {
        let of_group = |domain: Domain, group: Ipv6Addr| {
            self.address_hash(self.domain_hash(domain), group.octets())
        };
        let hash = match stream {
            Stream::Default(domain) => self.domain_hash(domain),
            Stream::Group(domain, group) => of_group(domain, group),
            Stream::Channel { domain, group, source } => {
                self.address_hash(of_group(domain, group), source.octets())
            }
        };
        let slots = &self.fixed().streams;
        let place = self.stream_index(hash);
        let key = |slot: &StreamSlot| slot.key.load(Relaxed);
        if let Some(OutputSet { ports, lanes }) = outlets {
            let free = || window(hash).find(|at| key(&slots[*at]) <= TOMBSTONE);
            let slot = &slots[place.or_else(free).ok_or(TableFull)?];
            slot.ports.store(ports, Release);
            slot.lanes.store(lanes, Release);
            slot.key.store(hash | STREAM_IN_USE, Release);
        } else if let Some(place) = place {
            slots[place].key.store(TOMBSTONE, Release);
            if slots.get(place + 1).is_none_or(|next| key(next) == 0) {
                let dead = slots[..=place].iter().rev().take_while(|slot| key(slot) == TOMBSTONE);
                dead.for_each(|slot| slot.key.store(0, Release));
            }
        }
        if let Stream::Channel { domain, group, .. } = stream {
            let count = self.channels(of_group(domain, group));
            count.store(
                count.load(Relaxed) + u32::from(outlets.is_some()) - u32::from(place.is_some()),
                Release,
            );
        }
        Ok(())
    }

    /// Only the writer may call this.
    pub(crate) fn set_lanes(&self, branches: &[(NextHopId, u8)]) {
        let mut lanes = [0; MAX_NEXT_HOPS];
        branches.iter().for_each(|(id, lane)| lanes[id.index()] = lane + 1);
        self.fixed()
            .next_hops
            .iter()
            .zip(lanes)
            .for_each(|(slot, lane)| slot.lane.store(lane, Relaxed));
        for (lane, sole) in self.fixed().lanes.iter().enumerate() {
            let mut members = branches.iter().filter(|(_, its)| usize::from(*its) == lane);
            let only = members.next().filter(|_| members.next().is_none());
            sole.store(only.map_or(0, |(id, _)| id.index() as u16), Release);
        }
    }
}

#[inline]
fn window(hash: u64) -> std::ops::Range<usize> {
    let first = (hash >> 32) as usize % STREAM_BUCKETS;
    first..first + STREAM_WINDOW
}
