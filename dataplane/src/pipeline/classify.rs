//! Classifying a terminal's frame as ARP, neighbour discovery, DHCP, MLD or plain data.

use wire::arp::{self, Arp};
use wire::ethernet::{self, Ethernet};
use wire::ip::Ip;
use wire::nd::{self, Nd};
use wire::{Malformed, dhcp, mld};

use super::flood::Class;

#[derive(Clone, Copy, Debug)]
pub(super) enum Content {
    Arp(Arp),
    Nd(Nd),
    /// DHCP, with the lease that it grants or releases, unless it goes through a relay.
    Dhcp(Option<dhcp::Lease>),
    /// The frame looks like MLD. It is parsed only when it is reported to control.
    Mld,
    Data,
}

impl Content {
    /// A malformed IP packet counts as data: a bridge forwards it, and its receiver checks it.
    #[inline]
    pub fn of(frame: &Ethernet<'_>) -> Result<Self, Malformed> {
        if frame.ether_type == ethernet::ARP {
            return Arp::parse(frame.payload).map(Self::Arp);
        }
        let Ok(packet) = Ip::parse(frame.ether_type, frame.payload) else { return Ok(Self::Data) };
        Ok(match (frame.ether_type, packet.udp()) {
            (ethernet::IPV4, Some((port @ (dhcp::SERVER_PORT | dhcp::CLIENT_PORT), data))) => {
                let granted = port == dhcp::CLIENT_PORT;
                Self::Dhcp(dhcp::Lease::parse(data).filter(|lease| (lease.seconds > 0) == granted))
            }
            (ethernet::IPV6, Some((dhcp::V6_SERVER_PORT | dhcp::V6_CLIENT_PORT, _)))
                if frame.destination.is_group() =>
            {
                Self::Dhcp(None)
            }
            _ if frame.destination.is_group() && !frame.stacked && mld::is_mld(&packet) => {
                Self::Mld
            }
            _ => Nd::parse(&packet)?.map_or(Self::Data, Self::Nd),
        })
    }

    /// Whether a client is releasing a lease. The server's Rbridge must learn of that.
    #[inline]
    pub fn ends_lease(&self) -> bool {
        matches!(self, Self::Dhcp(Some(dhcp::Lease { seconds: 0, .. })))
    }

    /// The rate-limit class of the frame, if it has to be flooded.
    pub fn class(&self, multicast: bool) -> Class {
        match self {
            Self::Dhcp(_) => Class::Dhcp,
            _ if !multicast => Class::UnknownUnicast,
            Self::Arp(arp) if arp.operation == arp::REQUEST && arp.sender != arp.target => {
                Class::AddressResolution
            }
            Self::Arp(_) => Class::Announcement,
            Self::Nd(nd) => match nd.message {
                nd::Message::NeighborSolicitation { .. } => Class::AddressResolution,
                nd::Message::NeighborAdvertisement { .. } => Class::Announcement,
                nd::Message::RouterSolicitation | nd::Message::RouterAdvertisement => {
                    Class::RouterDiscovery
                }
            },
            Self::Mld => Class::Query,
            Self::Data => Class::Other,
        }
    }
}
