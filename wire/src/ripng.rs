//! RIPng packets (RFC 2080, 2.1).

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use crate::ip::{IPV6_HEADER_LEN, UDP_HEADER_LEN};
use crate::{Malformed, require, split};

pub const PORT: u16 = 521;
pub const ALL_RIP_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 9);
/// The metric of what cannot be reached.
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

/// A route table entry, as it came. One that is bad does not spoil its packet (2.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub address: Ipv6Addr,
    pub tag: u16,
    pub prefix_len: u8,
    pub metric: u8,
}

impl Entry {
    /// Alone in a request, it asks for every route (2.4.1).
    pub const WHOLE_TABLE: Self =
        Self { address: Ipv6Addr::UNSPECIFIED, tag: 0, prefix_len: 0, metric: INFINITY };

    pub fn route(prefix: Ipv6Net, metric: u8, tag: u16) -> Self {
        Self { address: prefix.addr(), tag, prefix_len: prefix.prefix_len(), metric }
    }

    /// It applies to the entries after it. `None` stands for the sender (2.1.1).
    pub fn next_hop(address: Option<Ipv6Addr>) -> Self {
        let address = address.unwrap_or(Ipv6Addr::UNSPECIFIED);
        Self { address, tag: 0, prefix_len: 0, metric: NEXT_HOP }
    }

    pub fn is_next_hop(&self) -> bool {
        self.metric == NEXT_HOP
    }

    /// Without the bits past its length, so any of length 0 is the default route (2.2).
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
    /// How many entries fit one.
    pub fn capacity(mtu: u16) -> usize {
        usize::from(mtu).saturating_sub(IPV6_HEADER_LEN + UDP_HEADER_LEN + HEADER_LEN) / ENTRY_LEN
    }

    /// A later version is read as this one (RFC 1058, 3.4).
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
