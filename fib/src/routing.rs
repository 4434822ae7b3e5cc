//! Where a route leads: to a group, whose members are adjacencies.

use std::net::Ipv6Addr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use wire::Mac;

use crate::entries::{pack_mac, unpack_mac};
use crate::layout::{
    self, HASH_MULTIPLIER, LOCAL_FILTER_WORDS, MAX_ADJACENCIES, MAX_GROUPS, MAX_PATHS, MAX_PORTS,
    Routing,
};
use crate::{Fib, PortId, Writer, mix};

index! {
    /// A set of equal-cost paths, which routes share. Group 0 means that there is no route.
    GroupId, MAX_GROUPS
}

index! {
    AdjacencyId, MAX_ADJACENCIES
}

impl AdjacencyId {
    pub const UNREACHABLE: Self = Self(0);
    pub const BLACKHOLE: Self = Self(1);
    pub const LOCAL: Self = Self(2);
    /// No route yet: the workers give the packets to control, which starts route discovery.
    pub const ON_DEMAND: Self = Self(3);
    const FIRST_ON_LINK: usize = 4;

    pub fn on_link(port: PortId) -> Self {
        Self((Self::FIRST_ON_LINK + port.index()) as u16)
    }

    /// The slots that have no fixed meaning.
    pub fn for_neighbors() -> impl Iterator<Item = Self> {
        Self::all().filter(|id| id.index() >= Self::FIRST_ON_LINK + MAX_PORTS)
    }
}

/// What to do with a routed packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Adjacency {
    Unreachable,
    Blackhole,
    /// The packet is for this host.
    Local,
    /// The destination is on this port's link, and has to be resolved.
    OnLink(PortId),
    /// A neighbour whose link-layer address is not known.
    Unresolved(PortId),
    Neighbor(PortId, Mac),
}

impl Fib {
    #[inline]
    fn routing(&self) -> &Routing {
        &self.tables.memory.routing[0]
    }

    /// One of a group's members. `flow` is called only if there is a choice.
    #[inline]
    pub fn member(&self, group: GroupId, flow: impl FnOnce() -> [u64; 5]) -> AdjacencyId {
        let slot = &self.routing().groups[group.index()];
        let index = match slot.count.load(Acquire) {
            0 | 1 => 0,
            count => {
                let hash = mix(flow().into_iter().fold(self.seed(), mix), 0) as u32;
                ((u64::from(hash) * count) >> 32) as usize
            }
        };
        AdjacencyId::unpack(slot.members[index % MAX_PATHS].load(Acquire).into())
    }

    /// A group's members. An empty group yields one member, which is unreachable.
    pub fn members(&self, group: GroupId) -> impl Iterator<Item = AdjacencyId> {
        let slot = &self.routing().groups[group.index()];
        let members = slot.members.iter().take(slot.count.load(Acquire).max(1) as usize);
        members.map(|member| AdjacencyId::unpack(member.load(Acquire).into()))
    }

    #[inline]
    pub fn adjacency(&self, id: AdjacencyId) -> Adjacency {
        let link = self.routing().adjacencies[id.index()].link.load(Acquire);
        let port = PortId::unpack(link >> 48);
        match link >> 56 {
            layout::ADJACENCY_NEIGHBOR => Adjacency::Neighbor(port, unpack_mac(link)),
            layout::ADJACENCY_UNRESOLVED => Adjacency::Unresolved(port),
            layout::ADJACENCY_ON_LINK => Adjacency::OnLink(port),
            layout::ADJACENCY_LOCAL => Adjacency::Local,
            layout::ADJACENCY_BLACKHOLE => Adjacency::Blackhole,
            _ => Adjacency::Unreachable,
        }
    }

    /// Notes that a packet went to this neighbour, for neighbour unreachability detection.
    #[inline]
    pub fn mark_used(&self, id: AdjacencyId) {
        let used = &self.routing().adjacencies[id.index()].used;
        if used.load(Relaxed) == 0 {
            used.store(1, Relaxed);
        }
    }

    /// Whether either engine has sent to this neighbour since the last call.
    pub fn take_used(&self, id: AdjacencyId) -> bool {
        self.routing().adjacencies[id.index()].used.swap(0, Relaxed) != 0
    }
}

impl Writer {
    pub(crate) fn set_fixed_adjacencies(&mut self) {
        self.set_adjacency(AdjacencyId::BLACKHOLE, Adjacency::Blackhole);
        self.set_adjacency(AdjacencyId::LOCAL, Adjacency::Local);
        for port in (0..MAX_PORTS).map(PortId::new) {
            self.set_adjacency(AdjacencyId::on_link(port), Adjacency::OnLink(port));
        }
    }

    pub fn set_adjacency(&mut self, id: AdjacencyId, adjacency: Adjacency) {
        let on = |port: PortId| (port.index() as u64) << 48;
        let (kind, rest) = match adjacency {
            Adjacency::Unreachable => (0, 0),
            Adjacency::Blackhole => (layout::ADJACENCY_BLACKHOLE, 0),
            Adjacency::Local => (layout::ADJACENCY_LOCAL, 0),
            Adjacency::OnLink(port) => (layout::ADJACENCY_ON_LINK, on(port)),
            Adjacency::Unresolved(port) => (layout::ADJACENCY_UNRESOLVED, on(port)),
            Adjacency::Neighbor(port, mac) => {
                (layout::ADJACENCY_NEIGHBOR, on(port) | pack_mac(mac))
            }
        };
        self.fib().routing().adjacencies[id.index()].link.store(kind << 56 | rest, Release);
    }

    /// Takes the first [`MAX_PATHS`] members. With none, the group is unreachable.
    pub fn set_group(&mut self, id: GroupId, members: &[AdjacencyId]) {
        let slot = &self.fib().routing().groups[id.index()];
        // Every slot is filled, so a reader with the old count still finds a member.
        let filling =
            members.iter().copied().cycle().chain(std::iter::repeat(AdjacencyId::UNREACHABLE));
        slot.members.iter().zip(filling).for_each(|(place, member)| place.store(member.0, Release));
        slot.count.store(members.len().min(MAX_PATHS) as u64, Release);
    }

    /// Tells XDP which destinations may be the host's, so that it need not
    /// look up the rest on a port whose packets all go to the workers. A stream
    /// to one of these groups goes to the kernel as well as to the workers.
    pub fn set_local_addresses(&mut self, addresses: impl Iterator<Item = Ipv6Addr>) {
        let mut filter = [0u64; LOCAL_FILTER_WORDS];
        for address in addresses {
            let [first, second]: [u64; 2] = zerocopy::transmute!(address.octets());
            let bit = ((first ^ second).wrapping_mul(HASH_MULTIPLIER) >> 48) as usize
                % (LOCAL_FILTER_WORDS * 64);
            filter[bit / 64] |= 1 << (bit % 64);
        }
        self.fib()
            .routing()
            .local_filter
            .iter()
            .zip(filter)
            .for_each(|(word, bits)| word.store(bits, Release));
    }
}
