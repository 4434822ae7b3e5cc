//! The bodies of flooded messages. Each is a list of entries of one fixed size.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use zerocopy::network_endian::{U16, U32};

use super::{Kind, MIN_MTU};
use crate::{Mac, Malformed, NodeId, Vlan, mld, require, split};

const ROUTER_FLAG: u16 = 1 << 15;
const EXCLUDE_FLAG: u16 = 1 << 15;

/// A terminal behind the originator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terminal {
    pub vlan: Vlan,
    pub mac: Mac,
    pub idle_seconds: u16,
}

/// An address that a DHCP server behind the originator has handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub vlan: Vlan,
    pub address: Ipv4Addr,
    pub mac: Mac,
    pub seconds_left: u32,
}

/// An address that a terminal behind the originator was seen to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub vlan: Vlan,
    pub address: IpAddr,
    pub mac: Mac,
    /// The terminal sets the Router flag in its Neighbor Advertisements.
    pub router: bool,
}

/// One line of the source filter that the originator's listeners have for a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Interest {
    pub vlan: Vlan,
    /// The multicast group. `::` means every group, which a multicast router needs.
    pub group: Ipv6Addr,
    /// With `exclude`, `::` says that the filter is in EXCLUDE mode.
    pub source: Ipv6Addr,
    pub exclude: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Neighbor(NodeId),
    /// The cost of the cheapest link to a neighbour. It is never 0.
    Cost(NodeId, u16),
    /// The MTU of the link to a neighbour. The originator's own ID stands for every neighbour not listed.
    Mtu(NodeId, u16),
    /// The originator's port with the first address hears the beacon of the second.
    Lan(Mac, Mac),
    Terminal(Terminal),
    Lease(Lease),
    Binding(Binding),
    Interest(Interest),
}

impl Entry {
    /// The size of the entries in a message, if its type is a known list.
    pub fn size(kind: Kind) -> Option<usize> {
        match kind {
            Kind::TC => Some(4),
            Kind::COST | Kind::MTU => Some(6),
            Kind::LAN => Some(12),
            Kind::MC => Some(8),
            Kind::VLAN_MC => Some(10),
            Kind::IC => Some(14),
            Kind::VLAN_IC => Some(16),
            Kind::BINDING => Some(24),
            Kind::INTEREST => Some(34),
            _ => None,
        }
    }

    /// Reads the entries of a body. The body of an unknown type has no entries.
    pub fn parse_all(kind: Kind, body: &[u8]) -> Result<Vec<Self>, Malformed> {
        let Some(size) = Self::size(kind) else { return Ok(Vec::new()) };
        body.chunks(size).map(|bytes| Self::parse(kind, bytes)).collect()
    }

    fn parse(kind: Kind, bytes: &[u8]) -> Result<Self, Malformed> {
        let (tag, bytes) = match kind {
            Kind::VLAN_MC | Kind::VLAN_IC | Kind::BINDING | Kind::INTEREST => split::<U16>(bytes)?,
            _ => (U16::ZERO, bytes),
        };
        let vlan = Vlan::of_tag(tag.get());
        match kind {
            Kind::TC => Ok(Self::Neighbor(node(bytes)?.0)),
            Kind::COST => {
                let (neighbor, rest) = node(bytes)?;
                let cost = split::<U16>(rest)?.0.get();
                require(cost > 0)?;
                Ok(Self::Cost(neighbor, cost))
            }
            Kind::MTU => {
                let (neighbor, rest) = node(bytes)?;
                let mtu = split::<U16>(rest)?.0.get();
                require(mtu >= MIN_MTU)?;
                Ok(Self::Mtu(neighbor, mtu))
            }
            Kind::INTEREST => {
                let [group, source] = split::<[[u8; 16]; 2]>(bytes)?.0.map(Ipv6Addr::from);
                require(group.is_unspecified() || mld::is_routable(group))?;
                Ok(Self::Interest(Interest {
                    vlan,
                    group,
                    source,
                    exclude: tag.get() & EXCLUDE_FLAG != 0,
                }))
            }
            Kind::LAN => {
                let (own, rest) = station(bytes)?;
                Ok(Self::Lan(own, station(rest)?.0))
            }
            Kind::MC | Kind::VLAN_MC => {
                let (mac, rest) = station(bytes)?;
                let idle_seconds = split::<U16>(rest)?.0.get();
                Ok(Self::Terminal(Terminal { vlan, mac, idle_seconds }))
            }
            Kind::IC | Kind::VLAN_IC => {
                let (address, rest) = split::<[u8; 4]>(bytes)?;
                let (mac, rest) = station(rest)?;
                let seconds_left = split::<U32>(rest)?.0.get();
                Ok(Self::Lease(Lease { vlan, address: address.into(), mac, seconds_left }))
            }
            _ => {
                let (mac, rest) = station(bytes)?;
                let address = Ipv6Addr::from(split::<[u8; 16]>(rest)?.0).to_canonical();
                let router = tag.get() & ROUTER_FLAG != 0;
                Ok(Self::Binding(Binding { vlan, address, mac, router }))
            }
        }
    }

    /// Appends the entry to a body. In VLAN 0, terminals and leases take the short form.
    pub fn emit(&self, body: &mut Vec<u8>) {
        if let Self::Terminal(Terminal { vlan, .. }) | Self::Lease(Lease { vlan, .. }) = *self
            && vlan != Vlan::NONE
        {
            body.extend(vlan.get().to_be_bytes());
        }
        match *self {
            Self::Neighbor(node) => body.extend(node.get().to_be_bytes()),
            Self::Cost(node, value) | Self::Mtu(node, value) => {
                body.extend(node.get().to_be_bytes());
                body.extend(value.to_be_bytes());
            }
            Self::Lan(own, heard) => body.extend([own.0, heard.0].as_flattened()),
            Self::Interest(Interest { vlan, group, source, exclude }) => {
                body.extend((vlan.get() | (u16::from(exclude) * EXCLUDE_FLAG)).to_be_bytes());
                body.extend([group.octets(), source.octets()].as_flattened());
            }
            Self::Terminal(terminal) => {
                body.extend(terminal.mac.0);
                body.extend(terminal.idle_seconds.to_be_bytes());
            }
            Self::Lease(lease) => {
                body.extend(lease.address.octets());
                body.extend(lease.mac.0);
                body.extend(lease.seconds_left.to_be_bytes());
            }
            Self::Binding(Binding { vlan, address, mac, router }) => {
                body.extend((vlan.get() | (u16::from(router) * ROUTER_FLAG)).to_be_bytes());
                body.extend(mac.0);
                body.extend(match address {
                    IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                    IpAddr::V6(address) => address.octets(),
                });
            }
        }
    }
}

fn node(bytes: &[u8]) -> Result<(NodeId, &[u8]), Malformed> {
    let (word, rest) = split::<U32>(bytes)?;
    Ok((NodeId::new(word.get() & 0xf_ffff).ok_or(Malformed)?, rest))
}

fn station(bytes: &[u8]) -> Result<(Mac, &[u8]), Malformed> {
    let (mac, rest) = split::<Mac>(bytes)?;
    require(mac.is_station())?;
    Ok((mac, rest))
}
