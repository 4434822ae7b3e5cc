//! RIPng packets (RFC 2080, 2.1).

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use crate::ip::{IPV6_HEADER_LEN, UDP_HEADER_LEN};
use crate::{Malformed, require, split};

pub const PORT: u16 = 521;
pub const ALL_RIP_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 9);
/// The metric of an unreachable destination.
pub const INFINITY: u8 = 16;

const VERSION: u8 = 1;
const NEXT_HOP: u8 = 0xff;
const HEADER_LEN: usize = 4;
const ENTRY_LEN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Request = 1,
    Response = 2,
}

/// A route table entry, not yet validated. A bad entry does not invalidate its packet (2.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub address: Ipv6Addr,
    pub tag: u16,
    pub prefix_len: u8,
    pub metric: u8,
}

impl Entry {
    /// The entry that asks for every route, when it is the only one in a request (2.4.1).
    pub const WHOLE_TABLE: Self =
        Self { address: Ipv6Addr::UNSPECIFIED, tag: 0, prefix_len: 0, metric: INFINITY };

    pub fn route(prefix: Ipv6Net, metric: u8, tag: u16) -> Self {
        Self { address: prefix.addr(), tag, prefix_len: prefix.prefix_len(), metric }
    }

    /// A next-hop entry, which applies to the entries after it. `None` means the sender (2.1.1).
    pub fn next_hop(address: Option<Ipv6Addr>) -> Self {
        let address = address.unwrap_or(Ipv6Addr::UNSPECIFIED);
        Self { address, tag: 0, prefix_len: 0, metric: NEXT_HOP }
    }

    pub fn is_next_hop(&self) -> bool {
        self.metric == NEXT_HOP
    }

    /// The prefix with its host bits cleared, so any prefix of length 0 is the default route (2.2).
    pub fn prefix(&self) -> Result<Ipv6Net, Malformed> {
        Ipv6Net::new(self.address, self.prefix_len).map(|it| it.trunc()).map_err(|_| Malformed)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub command: Command,
    pub entries: Vec<Entry>,
}

impl Packet {
    /// How many entries fit in one packet.
    pub fn capacity(mtu: u16) -> usize {
        usize::from(mtu).saturating_sub(IPV6_HEADER_LEN + UDP_HEADER_LEN + HEADER_LEN) / ENTRY_LEN
    }

    /// Parses a packet. A later version is read as version 1 (RFC 1058, 3.4).
    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let ([command, version, _, _], body) = split::<[u8; HEADER_LEN]>(payload)?;
        let mut commands = [Command::Request, Command::Response].into_iter();
        let command = commands.find(|it| *it as u8 == command).ok_or(Malformed)?;
        let (entries, rest) = body.as_chunks::<ENTRY_LEN>();
        require(version >= VERSION && rest.is_empty())?;
        let entries = entries.iter().map(|&[address @ .., high, low, prefix_len, metric]| Entry {
            address: address.into(),
            tag: u16::from_be_bytes([high, low]),
            prefix_len,
            metric,
        });
        Ok(Self { command, entries: entries.collect() })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_LEN + self.entries.len() * ENTRY_LEN);
        bytes.extend([self.command as u8, VERSION, 0, 0]);
        for entry in &self.entries {
            bytes.extend(entry.address.octets());
            bytes.extend(entry.tag.to_be_bytes());
            bytes.extend([entry.prefix_len, entry.metric]);
        }
        bytes
    }

    pub fn asks_for_whole_table(&self) -> bool {
        matches!(self.entries[..], [only] if Entry { tag: 0, ..only } == Entry::WHOLE_TABLE)
    }
}
