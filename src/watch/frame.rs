//! What a trace reads in a frame: whether the frame matches a filter, and a line that describes the frame.

use std::fmt;
use std::net::IpAddr;

use clap::Args;
use serde::{Deserialize, Serialize};
use wire::arp::Arp;
use wire::ethernet::{self, Ethernet};
use wire::ip::{self, Ip};
use wire::tunnel::{self, Tunnel};
use wire::{Mac, Vlan};

use crate::config::{Id, PortName, Station};

/// A frame must match all that are given.
#[derive(Args, Debug, Serialize, Deserialize)]
pub struct Filter {
    /// The port on which it arrives
    #[arg(long)]
    pub port: Option<PortName>,
    /// Its source or destination, inside a tunnel or outside
    #[arg(long)]
    mac: Option<Station>,
    /// Its IPv4 or IPv6 source or destination
    #[arg(long)]
    address: Option<IpAddr>,
    /// Its tunnel's ingress or egress
    #[arg(long, value_name = "ID")]
    node: Option<Id>,
}

impl Filter {
    pub fn matches(&self, it: &Headers<'_>) -> bool {
        let has_mac = |mac: Mac| {
            it.outer.iter().chain(&it.inner).any(|it| it.source == mac || it.destination == mac)
        };
        let has_node = |Id(node): Id| {
            it.tunnel.is_some_and(|it| it.ingress == node || it.egress == node.get())
        };
        let has_address =
            |address: IpAddr| it.addresses.is_some_and(|both| both.contains(&address));
        self.mac.is_none_or(|mac| has_mac(mac.0))
            && self.address.is_none_or(has_address)
            && self.node.is_none_or(has_node)
    }
}

/// As many of a frame's headers as can be parsed.
pub struct Headers<'a> {
    outer: Option<Ethernet<'a>>,
    tunnel: Option<Tunnel>,
    /// The frame in the tunnel, or else the frame itself.
    inner: Option<Ethernet<'a>>,
    addresses: Option<[IpAddr; 2]>,
    protocol: Option<u8>,
}

impl<'a> Headers<'a> {
    pub fn of(frame: &'a [u8]) -> Self {
        let outer = Ethernet::parse(frame).ok();
        let labelled = outer
            .filter(|it| it.ether_type == ethernet::MPLS)
            .and_then(|_| Tunnel::parse(frame).ok());
        let inner = match labelled {
            Some((tunnel, _)) if tunnel.ping || tunnel.fragmented => None,
            Some((_, payload)) => Ethernet::parse(payload).ok(),
            None => outer,
        };
        let ip = inner.and_then(|it| Ip::parse(it.ether_type, it.payload).ok());
        let arp = inner
            .filter(|it| it.ether_type == ethernet::ARP)
            .and_then(|it| Arp::parse(it.payload).ok());
        let addresses =
            ip.and_then(|it| it.addresses()).or(arp.map(|it| [it.sender.into(), it.target.into()]));
        Self {
            outer,
            tunnel: labelled.map(|(tunnel, _)| tunnel),
            inner,
            addresses,
            protocol: ip.map(|it| it.protocol),
        }
    }
}

impl fmt::Display for Headers<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(it) = self.tunnel {
            match it.egress {
                tunnel::TREE_LABEL => write!(f, "node {} > tree, ", it.ingress)?,
                egress => write!(f, "node {} > {egress}, ", it.ingress)?,
            }
            write!(f, "TTL {}, ", it.ttl)?;
        }
        let Some(frame) = self.inner else {
            return f.write_str(match self.tunnel {
                Some(it) if it.ping => "ping",
                Some(it) if it.fragmented => "fragment",
                _ => "cut short",
            });
        };
        write!(f, "{} > {}", frame.source, frame.destination)?;
        if frame.vlan != Vlan::NONE {
            write!(f, ", VLAN {}", frame.vlan.get())?;
        }
        match (frame.ether_type, self.protocol) {
            (ethernet::ARP, _) => f.write_str(", ARP"),
            (ethernet::WMRP, _) => f.write_str(", WMRP"),
            (_, Some(ip::TCP)) => f.write_str(", TCP"),
            (_, Some(ip::UDP)) => f.write_str(", UDP"),
            (_, Some(ip::ICMPV6)) => f.write_str(", ICMPv6"),
            (_, Some(1)) => f.write_str(", ICMP"),
            (_, Some(protocol)) => write!(f, ", IP protocol {protocol}"),
            (other, None) => write!(f, ", EtherType {other:#06x}"),
        }?;
        let Some([source, destination]) = self.addresses else { return Ok(()) };
        write!(f, " {source} > {destination}")
    }
}
