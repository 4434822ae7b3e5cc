//! IPv6 neighbour discovery (RFC 4861).

use std::net::Ipv6Addr;

use crate::ethernet::Envelope;
use crate::ip::{self, Ip};
use crate::{Mac, Malformed, icmpv6, require, split};

pub const ROUTER_SOLICITATION: u8 = 133;
pub const ROUTER_ADVERTISEMENT: u8 = 134;
pub const NEIGHBOR_SOLICITATION: u8 = 135;
pub const NEIGHBOR_ADVERTISEMENT: u8 = 136;
pub const REDIRECT: u8 = 137;

/// A message that arrives with this hop limit has crossed no router.
pub const HOP_LIMIT: u8 = 255;

pub(crate) const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;

const ROUTER_FLAG: u8 = 0x80;
const SOLICITED_FLAG: u8 = 0x40;
const OVERRIDE_FLAG: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nd {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub message: Message,
    /// The target's link-layer address in a Neighbor Advertisement, else the source's.
    pub mac: Option<Mac>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    RouterSolicitation,
    RouterAdvertisement,
    NeighborSolicitation { target: Ipv6Addr },
    NeighborAdvertisement { target: Ipv6Addr, flags: Flags },
}

/// The flags of a Neighbor Advertisement (4.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags {
    pub router: bool,
    pub solicited: bool,
    pub overrides: bool,
}

impl Nd {
    /// Reads a message and checks it by 6.1 and 7.1. Any other packet gives `Ok(None)`.
    #[inline]
    pub fn parse(packet: &Ip<'_>) -> Result<Option<Self>, Malformed> {
        let (ip::ICMPV6, [kind @ ROUTER_SOLICITATION..=NEIGHBOR_ADVERTISEMENT, ..]) =
            (packet.protocol, packet.payload)
        else {
            return Ok(None);
        };
        let Some((source, destination)) = packet.v6_addresses() else { return Ok(None) };
        let ([_, code, _, _, flags, ..], body) = split::<[u8; 8]>(packet.payload)?;
        require(packet.hop_limit == HOP_LIMIT && code == 0 && !source.is_multicast())?;
        require(packet.pseudo_header().bytes(packet.payload).checksum() == 0)?;

        let (message, mac) = match *kind {
            ROUTER_SOLICITATION => (Message::RouterSolicitation, option(body, SOURCE_MAC_OPTION)?),
            ROUTER_ADVERTISEMENT => {
                require(source.is_unicast_link_local())?;
                let (_timers, options) = split::<[u8; 8]>(body)?;
                (Message::RouterAdvertisement, option(options, SOURCE_MAC_OPTION)?)
            }
            NEIGHBOR_SOLICITATION => {
                let (target, options) = target(body)?;
                require(!source.is_unspecified() || destination == solicited_node(destination))?;
                (Message::NeighborSolicitation { target }, option(options, SOURCE_MAC_OPTION)?)
            }
            _ => {
                let (target, options) = target(body)?;
                let flags = Flags {
                    router: flags & ROUTER_FLAG != 0,
                    solicited: flags & SOLICITED_FLAG != 0,
                    overrides: flags & OVERRIDE_FLAG != 0,
                };
                require(!(flags.solicited && destination.is_multicast()))?;
                let mac = option(options, TARGET_MAC_OPTION)?;
                (Message::NeighborAdvertisement { target, flags }, mac)
            }
        };
        require(!(source.is_unspecified() && mac.is_some()))?;
        Ok(Some(Self { source, destination, message, mac }))
    }

    /// Builds the frame. For a Router Advertisement with content, see [`crate::ra`].
    pub fn frame(&self, envelope: Envelope) -> Vec<u8> {
        let mut message = vec![0; 8];
        let mut mac_option = SOURCE_MAC_OPTION;
        match self.message {
            Message::RouterSolicitation => message[0] = ROUTER_SOLICITATION,
            Message::RouterAdvertisement => {
                message[0] = ROUTER_ADVERTISEMENT;
                message.extend([0; 8]);
            }
            Message::NeighborSolicitation { target } => {
                message[0] = NEIGHBOR_SOLICITATION;
                message.extend(target.octets());
            }
            Message::NeighborAdvertisement { target, flags } => {
                message[0] = NEIGHBOR_ADVERTISEMENT;
                message[4] = (u8::from(flags.router) * ROUTER_FLAG)
                    | (u8::from(flags.solicited) * SOLICITED_FLAG)
                    | (u8::from(flags.overrides) * OVERRIDE_FLAG);
                message.extend(target.octets());
                mac_option = TARGET_MAC_OPTION;
            }
        }
        if let Some(mac) = self.mac {
            message.extend([mac_option, 1]);
            message.extend(mac.0);
        }
        let Self { source, destination, .. } = *self;
        let path = icmpv6::Path { source, destination, hop_limit: HOP_LIMIT };
        icmpv6::frame(envelope, path, &message)
    }
}

/// The group on which the holder of `address` listens for solicitations (RFC 4291, 2.7.1).
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let prefix = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(prefix.to_bits() | (address.to_bits() & 0xff_ffff))
}

fn target(body: &[u8]) -> Result<(Ipv6Addr, &[u8]), Malformed> {
    let (target, options) = split::<[u8; 16]>(body)?;
    let target = Ipv6Addr::from(target);
    require(!target.is_multicast())?;
    Ok((target, options))
}

/// Checks every option, and returns the MAC address in the option of type `wanted`.
fn option(mut options: &[u8], wanted: u8) -> Result<Option<Mac>, Malformed> {
    let mut found = None;
    while !options.is_empty() {
        let ([kind, units], value) = split::<[u8; 2]>(options)?;
        require(units > 0)?;
        options = options.get(usize::from(units) * 8..).ok_or(Malformed)?;
        if kind == wanted && units == 1 {
            found = Some(split(value)?.0);
        }
    }
    Ok(found)
}
