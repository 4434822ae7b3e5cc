//! Router Advertisements (RFC 4861, 4.2), with DNS servers (RFC 8106).

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use crate::Mac;
use crate::nd::{ROUTER_ADVERTISEMENT, SOURCE_MAC_OPTION};

const PREFIX_OPTION: u8 = 3;
const MTU_OPTION: u8 = 5;
const DNS_OPTION: u8 = 25;

const MANAGED_FLAG: u8 = 0x80;
const OTHER_FLAG: u8 = 0x40;
const ON_LINK_FLAG: u8 = 0x80;
const AUTONOMOUS_FLAG: u8 = 0x40;

/// The contents of a Router Advertisement. Lifetimes are in seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertisement {
    pub hop_limit: u8,
    pub managed: bool,
    pub other: bool,
    pub lifetime: u16,
    pub mac: Mac,
    pub mtu: u16,
    pub prefixes: Vec<Prefix>,
    pub dns_servers: Vec<Ipv6Addr>,
    pub dns_lifetime: u32,
}

/// An on-link prefix. Hosts form addresses in it if it is a /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub prefix: Ipv6Net,
    pub valid: u32,
    pub preferred: u32,
}

impl Advertisement {
    /// The most prefixes and DNS servers with which an advertisement fits the minimum MTU.
    pub const MAX_PREFIXES: usize = 32;
    pub const MAX_DNS_SERVERS: usize = 8;

    /// The ICMPv6 message, with its checksum zero.
    pub fn message(&self) -> Vec<u8> {
        let flags = (u8::from(self.managed) * MANAGED_FLAG) | (u8::from(self.other) * OTHER_FLAG);
        let mut message = vec![ROUTER_ADVERTISEMENT, 0, 0, 0, self.hop_limit, flags];
        message.extend(self.lifetime.to_be_bytes());
        // The reachable time and the retransmission timer are left to the hosts.
        message.extend([0; 8]);
        let mut option = |kind: u8, parts: &[&[u8]]| {
            let value = parts.concat();
            message.extend([kind, ((value.len() + 2) / 8) as u8]);
            message.extend(value);
        };
        option(SOURCE_MAC_OPTION, &[&self.mac.0]);
        option(MTU_OPTION, &[&[0; 4], &self.mtu.to_be_bytes()]);
        for Prefix { prefix, valid, preferred } in self.prefixes.iter().take(Self::MAX_PREFIXES) {
            let autonomous = u8::from(prefix.prefix_len() == 64) * AUTONOMOUS_FLAG;
            let head = [prefix.prefix_len(), ON_LINK_FLAG | autonomous];
            let (valid, preferred) = (valid.to_be_bytes(), preferred.to_be_bytes());
            option(
                PREFIX_OPTION,
                &[&head, &valid, &preferred, &[0; 4], &prefix.network().octets()],
            );
        }
        let servers = self.dns_servers.iter().take(Self::MAX_DNS_SERVERS);
        let servers: Vec<u8> = servers.flat_map(Ipv6Addr::octets).collect();
        if !servers.is_empty() {
            option(DNS_OPTION, &[&[0; 2], &self.dns_lifetime.to_be_bytes(), &servers]);
        }
        message
    }
}
