//! Multicast Listener Discovery, versions 1 (RFC 2710) and 2 (RFC 3810).
//! Bare section numbers are RFC 3810's.

mod float;

use std::net::Ipv6Addr;
use std::time::Duration;

use crate::ethernet::{self, Envelope};
use crate::ip::{self, Ip, Ipv6Header};
use crate::reader::Reader;
use crate::{Mac, Malformed, Vlan, icmpv6, require, split};
use float::{INTERVAL_CODE, RESPONSE_CODE};

pub const QUERY: u8 = 130;
const REPORT_V1: u8 = 131;
const DONE: u8 = 132;
const REPORT: u8 = 143;
const ROUTER_ADVERTISEMENT: u8 = 151;

pub const LINK_LOCAL_SCOPE: u8 = 2;

pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
const ALL_MLDV2_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
const ALL_SNOOPERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6a);

const PAD1: u8 = 0;
const PADN: u8 = 1;
const ROUTER_ALERT: u8 = 5;
/// The Hop-by-Hop Options header of every message that this node sends.
const OPTIONS: [u8; 8] = [ip::ICMPV6, 0, ROUTER_ALERT, 2, 0, 0, PADN, 0];

const SUPPRESS_FLAG: u8 = 0x08;
const MAX_QRV: u8 = 7;

const ADDRESS_LEN: usize = 16;
const QUERY_HEADER_LEN: usize = 28;
const REPORT_HEADER_LEN: usize = 8;
const RECORD_HEADER_LEN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1,
    V2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mld {
    /// Link-local, or `::` from a listener that has no address yet (5.2.13).
    pub source: Ipv6Addr,
    pub message: Message,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    Report(Vec<Record>),
    ReportV1(Ipv6Addr),
    Done(Ipv6Addr),
}

/// A query of either version (5.1). MLDv1 carries only `group` and `max_response_delay`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// `None` in a General Query.
    pub group: Option<Ipv6Addr>,
    /// The delay is rounded down on the wire, so that no answer is later than the querier expects.
    pub max_response_delay: Duration,
    /// The S flag: other routers are to leave their timers alone.
    pub suppress: bool,
    /// The robustness variable (QRV). Zero means "not given", and is sent for values above 7.
    pub robustness: u8,
    /// The querier's query interval (QQI). Zero means "not given". It is rounded up on the wire, so
    /// that no router times out early.
    pub interval: Duration,
    pub sources: Vec<Ipv6Addr>,
}

/// A Multicast Address Record (5.2.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordKind,
    pub group: Ipv6Addr,
    pub sources: Vec<Ipv6Addr>,
}

/// The type of a record (5.2.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    IsInclude = 1,
    IsExclude = 2,
    ToInclude = 3,
    ToExclude = 4,
    Allow = 5,
    Block = 6,
}

impl RecordKind {
    /// Whether the record's sources are the only ones that the listener does not want.
    pub fn excludes(self) -> bool {
        matches!(self, Self::IsExclude | Self::ToExclude)
    }

    fn from_code(code: u8) -> Option<Self> {
        use RecordKind::*;
        [IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block]
            .into_iter()
            .find(|&kind| kind as u8 == code)
    }
}

#[inline]
pub fn scope(group: Ipv6Addr) -> u8 {
    group.octets()[1] & 0xf
}

/// Whether this is a group whose packets may leave their link (RFC 4291, 2.7).
#[inline]
pub fn is_routable(group: Ipv6Addr) -> bool {
    group.is_multicast() && scope(group) > LINK_LOCAL_SCOPE
}

/// A Multicast Router Advertisement (RFC 4286, 3.2), which asks snooping switches for all multicast.
pub fn router_advertisement(source: Ipv6Addr, mac: Mac, vlan: Vlan, interval: Duration) -> Vec<u8> {
    let message = [ROUTER_ADVERTISEMENT, interval.as_secs() as u8, 0, 0, 0, 0, 0, 0];
    frame(source, ALL_SNOOPERS, &message, mac, vlan)
}

/// Whether the packet claims to be MLD, valid or not.
#[inline]
pub fn is_mld(packet: &Ip<'_>) -> bool {
    matches!((packet.protocol, packet.payload), (ip::ICMPV6, [QUERY..=DONE | REPORT, ..]))
        && packet.v6_addresses().is_some()
}

impl Mld {
    /// Reads a message from `packet`, which starts at its IPv6 header, and checks it by
    /// 5.1.14, 5.2.13, 6.2 and 7.4. Any other IPv6 packet gives `Ok(None)`.
    pub fn parse(packet: &[u8]) -> Result<Option<Self>, Malformed> {
        let ip = Ip::parse(ethernet::IPV6, packet)?;
        if !is_mld(&ip) {
            return Ok(None);
        }
        let (header, payload) = Ipv6Header::parse(packet)?;
        require(header.hop_limit == 1 && header.next_header == ip::HOP_BY_HOP)?;
        require(has_router_alert(payload)?)?;
        require(ip.pseudo_header().bytes(ip.payload).checksum() == 0)?;

        let ([kind, _, _, _, a, b, c, d], body) = split::<[u8; 8]>(ip.payload)?;
        let source = Ipv6Addr::from(header.source);
        require(source.is_unicast_link_local() || (source.is_unspecified() && kind != QUERY))?;
        let body = &mut Reader(body);
        let message = match kind {
            QUERY => Message::Query(Query::parse(u16::from_be_bytes([a, b]), body)?),
            REPORT => Message::Report(records(u16::from_be_bytes([c, d]), body)?),
            _ => {
                let group = body.ipv6()?;
                require(group.is_multicast())?;
                if kind == DONE { Message::Done(group) } else { Message::ReportV1(group) }
            }
        };
        Ok(Some(Self { source, message }))
    }

    /// Builds the frame, as sent from `mac`. [`Query::max_sources`] and
    /// [`Message::reports`] keep a message within the MTU.
    pub fn frame(&self, mac: Mac, vlan: Vlan) -> Vec<u8> {
        frame(self.source, self.message.destination(), &self.message.encode(), mac, vlan)
    }
}

/// Wraps an ICMPv6 message that has a zero checksum.
fn frame(source: Ipv6Addr, destination: Ipv6Addr, message: &[u8], mac: Mac, vlan: Vlan) -> Vec<u8> {
    let envelope = Envelope { destination: Mac::of_group(destination), source: mac, vlan };
    let path = icmpv6::Path { source, destination, hop_limit: 1 };
    icmpv6::hop_by_hop_frame(envelope, path, &OPTIONS, message)
}

impl Message {
    /// Packs records into reports that fit `mtu` (5.2.15). A source list that is too long for one
    /// report is split, but an EXCLUDE list is truncated.
    pub fn reports(records: impl IntoIterator<Item = Record>, mtu: u16) -> Vec<Self> {
        let capacity = room(mtu) - REPORT_HEADER_LEN;
        let max_sources = (capacity - RECORD_HEADER_LEN) / ADDRESS_LEN;
        let mut reports = Vec::new();
        let mut current = Vec::new();
        let mut used = 0;
        for Record { kind, group, sources } in records {
            let mut rest = &sources[..];
            loop {
                let (part, tail) = rest.split_at(rest.len().min(max_sources));
                let len = RECORD_HEADER_LEN + part.len() * ADDRESS_LEN;
                if used + len > capacity {
                    reports.push(Self::Report(std::mem::take(&mut current)));
                    used = 0;
                }
                current.push(Record { kind, group, sources: part.to_vec() });
                used += len;
                if tail.is_empty() || kind.excludes() {
                    break;
                }
                rest = tail;
            }
        }
        reports.extend((!current.is_empty()).then_some(Self::Report(current)));
        reports
    }

    /// The message's IPv6 destination (5.1.15 and 5.2.14; RFC 2710, 8).
    fn destination(&self) -> Ipv6Addr {
        match self {
            Self::Query(query) => query.group.unwrap_or(ALL_NODES),
            Self::Report(_) => ALL_MLDV2_ROUTERS,
            Self::ReportV1(group) => *group,
            Self::Done(_) => ALL_ROUTERS,
        }
    }

    /// The ICMPv6 message, with a zero checksum.
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::Query(query) => query.encode(),
            Self::ReportV1(group) => v1_layout(REPORT_V1, 0, *group),
            Self::Done(group) => v1_layout(DONE, 0, *group),
            Self::Report(records) => {
                let mut bytes = vec![REPORT, 0, 0, 0, 0, 0];
                bytes.extend((records.len() as u16).to_be_bytes());
                for record in records {
                    bytes.extend([record.kind as u8, 0]);
                    bytes.extend((record.sources.len() as u16).to_be_bytes());
                    bytes.extend(record.group.octets());
                    bytes.extend(record.sources.iter().flat_map(Ipv6Addr::octets));
                }
                bytes
            }
        }
    }
}

impl Query {
    /// How many sources fit in one query (5.1.10).
    pub fn max_sources(mtu: u16) -> usize {
        (room(mtu) - QUERY_HEADER_LEN) / ADDRESS_LEN
    }

    fn parse(code: u16, reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let group = reader.ipv6()?;
        require(group.is_multicast() || group.is_unspecified())?;
        let v1 = Self {
            version: Version::V1,
            group: group.is_multicast().then_some(group),
            max_response_delay: Duration::from_millis(code.into()),
            suppress: false,
            robustness: 0,
            interval: Duration::ZERO,
            sources: Vec::new(),
        };
        // 8.1: only the length tells the versions apart.
        if reader.0.is_empty() {
            return Ok(v1);
        }
        let [flags, interval] = reader.array()?;
        let count = reader.u16()?;
        require(v1.group.is_some() || count == 0)?;
        Ok(Self {
            version: Version::V2,
            group: v1.group,
            max_response_delay: Duration::from_millis(RESPONSE_CODE.value(code)),
            suppress: flags & SUPPRESS_FLAG != 0,
            robustness: flags & MAX_QRV,
            interval: Duration::from_secs(INTERVAL_CODE.value(interval.into())),
            sources: addresses(count, reader)?,
        })
    }

    fn encode(&self) -> Vec<u8> {
        let group = self.group.unwrap_or(Ipv6Addr::UNSPECIFIED);
        let millis = self.max_response_delay.as_millis();
        if self.version == Version::V1 {
            return v1_layout(QUERY, millis.try_into().unwrap_or(u16::MAX), group);
        }
        let seconds = self.interval.as_nanos().div_ceil(1_000_000_000);
        let qrv = if self.robustness > MAX_QRV { 0 } else { self.robustness };
        let mut bytes = v1_layout(QUERY, RESPONSE_CODE.floor(millis), group);
        bytes.push((u8::from(self.suppress) * SUPPRESS_FLAG) | qrv);
        bytes.push(INTERVAL_CODE.ceiling(seconds) as u8);
        bytes.extend((self.sources.len() as u16).to_be_bytes());
        bytes.extend(self.sources.iter().flat_map(Ipv6Addr::octets));
        bytes
    }
}

/// How long an ICMPv6 message may be.
fn room(mtu: u16) -> usize {
    usize::from(mtu.max(ip::IPV6_MIN_MTU)) - ip::IPV6_HEADER_LEN - OPTIONS.len()
}

/// The 24 bytes of an MLDv1 message, with which an MLDv2 query also starts.
fn v1_layout(kind: u8, code: u16, group: Ipv6Addr) -> Vec<u8> {
    [&[kind, 0, 0, 0][..], &code.to_be_bytes(), &[0, 0], &group.octets()].concat()
}

/// Whether a Hop-by-Hop Options header has a Router Alert with the value 0, which means MLD.
fn has_router_alert(header: &[u8]) -> Result<bool, Malformed> {
    let ([_, units], rest) = split::<[u8; 2]>(header)?;
    let mut options = Reader(rest.get(..usize::from(units) * 8 + 6).ok_or(Malformed)?);
    let mut found = false;
    while let Ok(kind) = options.u8() {
        if kind != PAD1 {
            let len = options.u8()?;
            let value = options.bytes(len.into())?;
            // RFC 8200, 4.2: an unknown option may be skipped only if its top two bits are clear.
            require(kind >> 6 == 0)?;
            found |= kind == ROUTER_ALERT && value == [0, 0];
        }
    }
    Ok(found)
}

/// Reads a report's records. Skips auxiliary data (5.2.10), records of unknown type (5.2.12) and
/// records whose address is not multicast.
fn records(count: u16, reader: &mut Reader<'_>) -> Result<Vec<Record>, Malformed> {
    let mut records = Vec::new();
    for _ in 0..count {
        let [kind, auxiliary_words] = reader.array()?;
        let source_count = reader.u16()?;
        let group = reader.ipv6()?;
        let sources = addresses(source_count, reader)?;
        reader.bytes(usize::from(auxiliary_words) * 4)?;
        if let Some(kind) = RecordKind::from_code(kind).filter(|_| group.is_multicast()) {
            records.push(Record { kind, group, sources });
        }
    }
    Ok(records)
}

fn addresses(count: u16, reader: &mut Reader<'_>) -> Result<Vec<Ipv6Addr>, Malformed> {
    let list = reader.bytes(usize::from(count) * ADDRESS_LEN)?;
    Ok(list.as_chunks::<ADDRESS_LEN>().0.iter().map(|&octets| octets.into()).collect())
}
