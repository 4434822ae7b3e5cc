//! All of the host's interfaces: how they are stacked, and which addresses they have.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    BondPortState, InfoBondPort, InfoData, InfoPortData, InfoVlan, InfoVxlan, LinkAttribute,
    LinkExtentMask, LinkInfo, LinkMessage,
};

use super::Netlink;

/// One interface, as a part of the host's network stack.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub ifindex: u32,
    pub name: String,
    /// The kind of software device that it is, such as `vlan`.
    pub kind: Option<String>,
    pub mtu: u32,
    /// `None` if the driver states no limit.
    pub max_mtu: Option<u32>,
    /// The bridge, bond or VRF of which it is a member.
    pub master: Option<u32>,
    /// It is a member of a bond that discards what it receives.
    pub is_backup: bool,
    /// The device that carries its frames, if that is in this network namespace.
    pub lower: Option<u32>,
    /// Its VLAN ID, if it is a VLAN device.
    pub vlan: Option<u16>,
    pub addresses: Vec<DeviceAddress>,
}

/// A device's own counts of frames.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceCounters {
    pub received: u64,
    /// The frames that it was given to send, and dropped.
    pub unsent: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceAddress {
    pub address: IpAddr,
    /// It has a lifetime, as an address from a Router Advertisement or from DHCP has.
    pub is_dynamic: bool,
}

impl Netlink {
    pub fn devices(&mut self) -> io::Result<Vec<Device>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
        let links = self.route.dump(&RouteNetlinkMessage::GetLink(request))?;
        let devices = links.into_iter().filter_map(|answer| match answer {
            RouteNetlinkMessage::NewLink(link) => Some(describe(link)),
            _ => None,
        });
        let mut devices: Vec<Device> = devices.collect();
        for answer in self.route.dump(&RouteNetlinkMessage::GetAddress(Default::default()))? {
            if let RouteNetlinkMessage::NewAddress(message) = answer
                && let Some(device) =
                    devices.iter_mut().find(|it| it.ifindex == message.header.index)
            {
                device.addresses.extend(describe_address(&message));
            }
        }
        Ok(devices)
    }

    pub fn device_counters(&mut self, ifindex: u32) -> io::Result<DeviceCounters> {
        let mut request = LinkMessage::default();
        request.header.index = ifindex;
        let answer = self.route.request(RouteNetlinkMessage::GetLink(request), 0)?.pop();
        let Some(RouteNetlinkMessage::NewLink(link)) = answer else {
            return Err(io::ErrorKind::NotFound.into());
        };
        let counters = link.attributes.into_iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(all) => Some(DeviceCounters {
                received: all.rx_packets,
                unsent: all.tx_dropped + all.tx_errors,
            }),
            _ => None,
        });
        Ok(counters.unwrap_or_default())
    }

    /// `ip link set mtu`.
    pub fn set_mtu(&mut self, ifindex: u32, mtu: u32) -> io::Result<()> {
        let mut request = LinkMessage::default();
        request.header.index = ifindex;
        request.attributes.push(LinkAttribute::Mtu(mtu));
        self.route.request(RouteNetlinkMessage::SetLink(request), 0).map(drop)
    }
}

fn describe(link: LinkMessage) -> Device {
    let mut device = Device { ifindex: link.header.index, ..Device::default() };
    let mut is_lower_elsewhere = false;
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => device.name = name,
            LinkAttribute::Mtu(mtu) => device.mtu = mtu,
            LinkAttribute::MaxMtu(mtu @ 1..) => device.max_mtu = Some(mtu),
            LinkAttribute::Controller(master) => device.master = Some(master),
            LinkAttribute::Link(lower @ 1..) => device.lower = Some(lower),
            LinkAttribute::LinkNetNsId(_) => is_lower_elsewhere = true,
            LinkAttribute::LinkInfo(infos) => {
                infos.into_iter().for_each(|info| add_info(&mut device, info))
            }
            _ => {}
        }
    }
    // One end of a pair names the other end in the place of a lower device.
    if is_lower_elsewhere || matches!(device.kind.as_deref(), Some("veth" | "netkit")) {
        device.lower = None;
    }
    device
}

fn add_info(device: &mut Device, info: LinkInfo) {
    match info {
        LinkInfo::Kind(kind) => device.kind = Some(kind.to_string()),
        LinkInfo::PortData(InfoPortData::BondPort(settings)) => {
            device.is_backup =
                settings.contains(&InfoBondPort::BondPortState(BondPortState::Backup))
        }
        LinkInfo::Data(InfoData::Vlan(settings)) => {
            device.vlan = settings.into_iter().find_map(|setting| match setting {
                InfoVlan::Id(id) => Some(id),
                _ => None,
            });
        }
        LinkInfo::Data(InfoData::Vxlan(settings)) => {
            device.lower = settings.into_iter().find_map(|setting| match setting {
                InfoVxlan::Link(lower) => Some(lower),
                _ => None,
            });
        }
        _ => {}
    }
}

fn describe_address(message: &AddressMessage) -> Option<DeviceAddress> {
    // An address with a peer comes as `Local`, and the peer as `Address`.
    let (mut local, mut on_link) = (None, None);
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(address) => local = Some(address),
            AddressAttribute::Address(address) => on_link = Some(address),
            _ => {}
        }
    }
    let is_dynamic = !message.header.flags.contains(AddressHeaderFlags::Permanent);
    Some(DeviceAddress { address: local.or(on_link)?, is_dynamic })
}
