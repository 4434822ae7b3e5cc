//! The bodies of flooded messages. Each is a list of entries of one fixed size.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Kind, MIN_MTU};
use crate::reader::Reader;
use crate::{Mac, Malformed, NodeId, Vlan, mld, require};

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
        body.chunks(size).map(|bytes| Self::read(kind, &mut Reader(bytes))).collect()
    }

    fn read(kind: Kind, reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let tag = match kind {
            Kind::VLAN_MC | Kind::VLAN_IC | Kind::BINDING | Kind::INTEREST => reader.u16()?,
            _ => 0,
        };
        let vlan = Vlan::of_tag(tag);
        Ok(match kind {
            Kind::TC => Self::Neighbor(node(reader)?),
            Kind::COST => Self::Cost(node(reader)?, at_least(1, reader.u16()?)?),
            Kind::MTU => Self::Mtu(node(reader)?, at_least(MIN_MTU, reader.u16()?)?),
            Kind::INTEREST => {
                let (group, source) = (reader.ipv6()?, reader.ipv6()?);
                require(group.is_unspecified() || mld::is_routable(group))?;
                Self::Interest(Interest { vlan, group, source, exclude: tag & EXCLUDE_FLAG != 0 })
            }
            Kind::LAN => Self::Lan(station(reader)?, station(reader)?),
            Kind::MC | Kind::VLAN_MC => {
                let mac = station(reader)?;
                Self::Terminal(Terminal { vlan, mac, idle_seconds: reader.u16()? })
            }
            Kind::IC | Kind::VLAN_IC => {
                let address = Ipv4Addr::from(reader.u32()?);
                let mac = station(reader)?;
                Self::Lease(Lease { vlan, address, mac, seconds_left: reader.u32()? })
            }
            _ => {
                let mac = station(reader)?;
                let address = reader.ipv6()?.to_canonical();
                Self::Binding(Binding { vlan, address, mac, router: tag & ROUTER_FLAG != 0 })
            }
        })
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

fn node(reader: &mut Reader<'_>) -> Result<NodeId, Malformed> {
    NodeId::new(reader.u32()? & 0xf_ffff).ok_or(Malformed)
}

fn station(reader: &mut Reader<'_>) -> Result<Mac, Malformed> {
    let mac = Mac(reader.array()?);
    require(mac.is_station()).map(|()| mac)
}

fn at_least(least: u16, value: u16) -> Result<u16, Malformed> {
    require(value >= least).map(|()| value)
}
