//! Listing a radio's stations, and disconnecting one.
//!
//! A station interface lists its access point, and a mesh point or an IBSS lists its peers. A station
//! that hostapd has moved to an AP VLAN is listed there, and no longer on the access point.

use std::io;
use std::time::Duration;

use wire::Mac;
use wl_nl80211::{
    Nl80211PeerLinkState as PeerLinkState, Nl80211RateInfo as RateInfo,
    Nl80211StationFlagUpdate as FlagUpdate, Nl80211StationFlags as Flags,
    Nl80211StationInfo as Info,
};

use super::{Attribute, Command, Nl80211, parse_like};
use crate::netlink::raw::attribute;

const STATION_INFO: u16 = 21;
const TX_BITRATE: u16 = 8;
/// The frame control field of a deauthentication frame, and a duration that the driver fills in.
const DEAUTHENTICATION: [u8; 4] = [0xc0, 0, 0, 0];
/// The reason code "previous authentication no longer valid".
const REASON: u16 = 2;

/// What a driver says of one station. A field is `None` if the driver does not report it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StationReport {
    pub mac: Mac,
    /// The station may not pass data yet, because its handshake or its mesh peering is not complete.
    pub is_pending: bool,
    /// The time of the association, in nanoseconds since boot.
    pub associated_at: Option<u64>,
    pub connected_seconds: Option<u32>,
    pub idle: Duration,
    pub expected_kbps: Option<u32>,
    /// The bit rate of the last frame that was sent to the station.
    pub bit_rate_kbps: Option<u32>,
    pub frames_sent: Option<u32>,
    pub frames_received: Option<u32>,
    pub last_signal_dbm: Option<i8>,
    pub average_signal_dbm: Option<i8>,
}

impl Nl80211 {
    /// Fails as `Interrupted` if stations came or went meanwhile, since the list may then lack others.
    pub fn stations(&mut self, ifindex: u32) -> io::Result<Vec<StationReport>> {
        let entries = self.dump(Command::GetStation, ifindex)?;
        let generation = |entry: &Vec<u8>| parse_like(entry, &[Attribute::Generation(0)]);
        if entries.first().map(generation) != entries.last().map(generation) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(entries.iter().filter_map(|entry| parse(entry)).collect())
    }

    /// Sends a deauthentication frame from the access point whose address is `own`. If the station
    /// uses protected management frames, the kernel encrypts the frame with the station's key.
    pub fn deauthenticate(&mut self, ifindex: u32, own: Mac, station: Mac) -> io::Result<()> {
        let sequence = [0; 2];
        let frame: [&[u8]; 6] =
            [&DEAUTHENTICATION, &station.0, &own.0, &own.0, &sequence, &REASON.to_le_bytes()];
        self.request(Command::Frame, ifindex, vec![Attribute::Frame(frame.concat())]).map(drop)
    }

    pub fn delete_station(&mut self, ifindex: u32, station: Mac) -> io::Result<()> {
        self.request(Command::DelStation, ifindex, vec![Attribute::Mac(station.0)]).map(drop)
    }
}

/// `None` for a TDLS peer, which is only a short cut to another station of the same access point.
fn parse(entry: &[u8]) -> Option<StationReport> {
    let Attribute::Mac(mac) = parse_like(entry, &[Attribute::Mac([0; 6])]).pop()? else {
        return None;
    };
    let infos = attribute(entry, STATION_INFO).unwrap_or_default();
    let bit_rate_kbps = attribute(infos, TX_BITRATE).and_then(parse_bit_rate);
    let mut report = StationReport { mac: Mac(mac), bit_rate_kbps, ..StationReport::default() };
    let wanted = [
        Info::StationFlags(FlagUpdate { mask: Flags::empty(), set: Flags::empty() }),
        Info::PeerLinkState(PeerLinkState::Listen),
        Info::AssociationAtBoottime(0),
        Info::ConnectedTime(0),
        Info::InactiveTime(0),
        Info::ExpectedThroughput(0),
        Info::TxPackets(0),
        Info::RxPackets(0),
        Info::Signal(0),
        Info::SignalAvg(0),
    ];
    for info in parse_like(infos, &wanted) {
        match info {
            Info::StationFlags(flags) if flags.set.contains(Flags::TdlsPeer) => return None,
            Info::StationFlags(FlagUpdate { mask, set }) => {
                report.is_pending |= mask.difference(set).contains(Flags::Authorized)
            }
            Info::PeerLinkState(state) => report.is_pending |= state != PeerLinkState::Established,
            Info::AssociationAtBoottime(time @ 1..) => report.associated_at = Some(time),
            Info::ConnectedTime(seconds) => report.connected_seconds = Some(seconds),
            Info::InactiveTime(millis) => report.idle = Duration::from_millis(millis.into()),
            Info::ExpectedThroughput(kbps @ 1..) => report.expected_kbps = Some(kbps),
            Info::TxPackets(count) => report.frames_sent = Some(count),
            Info::RxPackets(count) => report.frames_received = Some(count),
            // A driver reports 0 until it has measured a signal.
            Info::Signal(dbm @ ..0) => report.last_signal_dbm = Some(dbm),
            Info::SignalAvg(dbm @ ..0) => report.average_signal_dbm = Some(dbm),
            _ => {}
        }
    }
    Some(report)
}

/// The kernel counts in units of 100 kbit/s.
fn parse_bit_rate(rate: &[u8]) -> Option<u32> {
    match parse_like(rate, &[RateInfo::Bitrate32(0)]).pop()? {
        RateInfo::Bitrate32(rate @ 1..) => Some(rate.saturating_mul(100)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::raw::encode_attribute as nla;

    fn station(infos: &[Vec<u8>]) -> Option<StationReport> {
        parse(&[nla(6, &[2; 6]), nla(21, &infos.concat())].concat())
    }

    fn word(kind: u16, value: u32) -> Vec<u8> {
        nla(kind, &value.to_ne_bytes())
    }

    fn flags(mask: u32, set: u32) -> Vec<u8> {
        nla(17, &[mask, set].map(u32::to_ne_bytes).concat())
    }

    #[test]
    fn a_station_is_read_in_spite_of_malformed_and_unknown_attributes() {
        let report = station(&[
            nla(16, &[1]),
            nla(200, &[1, 2]),
            word(1, 40),
            nla(7, &[-61_i8 as u8]),
            nla(13, &[0]),
            nla(8, &[nla(2, &[]), word(5, 722)].concat()),
            word(9, 5),
            word(10, 6),
            word(27, 33_000),
            nla(42, &9_u64.to_ne_bytes()),
        ]);
        let expected = StationReport {
            mac: Mac([2; 6]),
            is_pending: false,
            associated_at: Some(9),
            connected_seconds: None,
            idle: Duration::from_millis(40),
            expected_kbps: Some(33_000),
            bit_rate_kbps: Some(72_200),
            frames_sent: Some(6),
            frames_received: Some(5),
            last_signal_dbm: Some(-61),
            average_signal_dbm: None,
        };
        assert_eq!(report, Some(expected));
    }

    #[test]
    fn a_station_is_pending_until_it_is_authorised_and_its_peer_link_is_established() {
        let is_pending = |infos: &[Vec<u8>]| station(infos).unwrap().is_pending;
        assert!(is_pending(&[flags(0xfe, 0xa0)]) && !is_pending(&[flags(0xfe, 0xa2)]));
        assert!(is_pending(&[flags(0xfe, 0xa2), nla(6, &[1])]));
        assert!(is_pending(&[flags(0xfe, 0xa0), nla(6, &[4])]));
        assert!(!is_pending(&[flags(0xfe, 0xa2), nla(6, &[4])]));
        // This driver does not report authorisation.
        assert!(!is_pending(&[flags(0x08, 0)]));
    }

    #[test]
    fn a_tdls_peer_is_no_station() {
        assert_eq!(station(&[flags(0xfe, 0x42)]), None);
    }
}
