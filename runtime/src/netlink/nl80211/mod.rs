//! Radios, through the `nl80211` family of generic netlink.
//!
//! The family answers for the caller's network namespace. `/sys` does not: it shows the namespace
//! of the process that mounted it. The family exists only while the module cfg80211 is loaded, and
//! gets a new ID each time.
//!
//! The crate `wl-nl80211` rejects a whole message for one attribute that it cannot parse. So answers
//! are read as bytes, and the crate parses the wanted attributes one by one.

mod events;
mod family;
mod settings;
mod stations;

use std::io;

use fib::{Radio, RadioMode};
use netlink_packet_core::{Nla, NlaBuffer, NlasIterator, Parseable};
use netlink_packet_generic::GenlMessage;
use netlink_sys::protocols::NETLINK_GENERIC;
use wl_nl80211::{
    Nl80211Attr as Attribute, Nl80211Command as Command, Nl80211InterfaceType as InterfaceType,
    Nl80211Message,
};

use super::channel::Channel;
use super::raw::{GENERIC_HEADER_LEN, Raw, encode};
pub(crate) use events::{RadioEvent, RadioEvents};
use family::Family;
pub use settings::RadioSettings;
pub(crate) use stations::StationReport;

const FAMILY_NAME: &str = "nl80211";

pub(crate) struct Nl80211 {
    channel: Channel,
    /// The family's ID when it was last looked up.
    family: Option<u16>,
}

impl Nl80211 {
    pub fn open() -> io::Result<Self> {
        Ok(Self { channel: Channel::open(NETLINK_GENERIC)?, family: None })
    }

    /// `None` if the interface is not a radio.
    pub fn radio(&mut self, ifindex: u32) -> Option<Radio> {
        Some(parse_radio(&self.request(Command::GetInterface, ifindex, Vec::new()).ok()?))
    }

    /// Sends a command about an interface, and returns the attributes of the answer.
    fn request(
        &mut self,
        command: Command,
        ifindex: u32,
        mut attributes: Vec<Attribute>,
    ) -> io::Result<Vec<u8>> {
        attributes.push(Attribute::IfIndex(ifindex));
        let message = Nl80211Message { cmd: command, attributes };
        let mut answers = self.exchange(message, |channel, raw| channel.request(raw, 0))?;
        Ok(answers.pop().unwrap_or_default())
    }

    /// Lists a table of an interface, and returns the attributes of each entry.
    fn dump(&mut self, command: Command, ifindex: u32) -> io::Result<Vec<Vec<u8>>> {
        let attributes = vec![Attribute::IfIndex(ifindex)];
        self.exchange(Nl80211Message { cmd: command, attributes }, |channel, raw| {
            channel.dump(&raw)
        })
    }

    fn exchange(
        &mut self,
        message: Nl80211Message,
        send: fn(&mut Channel, Raw) -> io::Result<Vec<Raw>>,
    ) -> io::Result<Vec<Vec<u8>>> {
        let bytes = encode(&GenlMessage::from_payload(message));
        let send_to = |channel: &mut Channel, family: Option<u16>| {
            send(
                channel,
                Raw { kind: family.ok_or(io::ErrorKind::NotFound)?, bytes: bytes.clone() },
            )
        };
        let mut answers = send_to(&mut self.channel, self.family);
        if answers.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            let family = Family::find(&mut self.channel, FAMILY_NAME)?.map(|it| it.id);
            if std::mem::replace(&mut self.family, family) != family {
                answers = send_to(&mut self.channel, family);
            }
        }
        let attributes = |answer: Raw| Some(answer.bytes.get(GENERIC_HEADER_LEN..)?.to_vec());
        Ok(answers?.into_iter().filter_map(attributes).collect())
    }
}

/// Parses the attributes that are of the same kinds as `examples`, and skips any that is malformed.
fn parse_like<'a, T>(bytes: &'a [u8], examples: &[T]) -> Vec<T>
where
    T: Nla + Parseable<NlaBuffer<&'a [u8]>>,
{
    NlasIterator::new(bytes)
        .flatten()
        .filter(|attribute| examples.iter().any(|it| it.kind() == attribute.kind()))
        .filter_map(|attribute| T::parse(&attribute).ok())
        .collect()
}

fn parse_radio(bytes: &[u8]) -> Radio {
    let mut kind = InterfaceType::Unspecified;
    let (mut has_four_addresses, mut channel_mhz, mut phy) = (false, None, None);
    let wanted = [
        Attribute::IfType(kind),
        Attribute::Use4Addr(false),
        Attribute::WiphyFreq(0),
        Attribute::Wiphy(0),
    ];
    for attribute in parse_like(bytes, &wanted) {
        match attribute {
            Attribute::IfType(it) => kind = it,
            Attribute::Use4Addr(it) => has_four_addresses = it,
            Attribute::WiphyFreq(it) => channel_mhz = Some(it),
            Attribute::Wiphy(it) => phy = Some(it),
            _ => {}
        }
    }
    let mode = match kind {
        InterfaceType::Station if has_four_addresses => RadioMode::FourAddressStation,
        InterfaceType::Station | InterfaceType::P2pClient => RadioMode::Station,
        InterfaceType::Ap | InterfaceType::P2pGo => RadioMode::AccessPoint,
        InterfaceType::ApVlan if has_four_addresses => RadioMode::FourAddressApVlan,
        InterfaceType::ApVlan => RadioMode::ApVlan,
        InterfaceType::MeshPoint => RadioMode::MeshPoint,
        InterfaceType::Adhoc | InterfaceType::Ocb => RadioMode::Ibss,
        _ => RadioMode::Other,
    };
    Radio { mode, channel_mhz, phy }
}

#[cfg(test)]
mod tests {
    use super::super::raw::encode_attribute as nla;
    use super::*;

    #[test]
    fn each_interface_type_has_its_mode() {
        for (kind, four, mode) in [
            (1_u32, 0, RadioMode::Ibss),
            (2, 0, RadioMode::Station),
            (2, 1, RadioMode::FourAddressStation),
            (3, 0, RadioMode::AccessPoint),
            (4, 0, RadioMode::ApVlan),
            (4, 1, RadioMode::FourAddressApVlan),
            (7, 0, RadioMode::MeshPoint),
            (8, 0, RadioMode::Station),
            (9, 0, RadioMode::AccessPoint),
            (11, 0, RadioMode::Ibss),
            (99, 0, RadioMode::Other),
        ] {
            let bytes = [nla(5, &kind.to_ne_bytes()), nla(83, &[four])].concat();
            assert_eq!(parse_radio(&bytes).mode, mode, "type {kind}");
        }
    }

    #[test]
    fn a_malformed_or_unknown_attribute_does_not_hide_the_others() {
        let bytes = [
            nla(1, &[0]),
            nla(4, b"\xff\0"),
            nla(999, &[1, 2, 3]),
            nla(5, &7_u32.to_ne_bytes()),
            nla(38, &5180_u32.to_ne_bytes()),
        ];
        let radio = Radio { mode: RadioMode::MeshPoint, channel_mhz: Some(5180), phy: None };
        assert_eq!(parse_radio(&bytes.concat()), radio);
    }
}
