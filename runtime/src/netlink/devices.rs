//! All of the host's interfaces: how they are stacked, and which addresses they have.

use std::io;
use std::net::IpAddr;

use control::router::Address;
use fib::{Interface, PortId};
use ipnet::Ipv6Net;
use netlink_packet_core::Nla;
use netlink_packet_route::address::{
    AddressAttribute, AddressFlags, AddressHeader, AddressHeaderFlags, AddressMessage,
};
use netlink_packet_route::link::{
    BondPortState, InfoBondPort, InfoData, InfoPortData, InfoTun, InfoVlan, InfoVxlan,
    LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkMode,
    LinkXdp, State,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use wire::Mac;

use super::Netlink;

/// One interface, as a part of the host's network stack.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub ifindex: u32,
    pub name: String,
    /// The kind of software device, such as `vlan`.
    pub kind: Option<String>,
    pub mtu: u32,
    /// `None` if the driver states no limit.
    pub max_mtu: Option<u32>,
    /// The bridge, bond or VRF of which the device is a member.
    pub master: Option<u32>,
    /// The device is a bond's backup member, so the bond discards what it receives.
    pub is_backup: bool,
    /// The device that carries this device's frames, if it is in this network namespace.
    pub lower: Option<u32>,
    /// The VLAN ID of a VLAN device.
    pub vlan: Option<u16>,
    pub addresses: Vec<DeviceAddress>,
}

/// A device's own counts of frames.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceCounters {
    pub received: u64,
    /// The frames that the device dropped instead of sending.
    pub unsent: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceAddress {
    pub address: IpAddr,
    /// The address has a lifetime, as one from a Router Advertisement or from DHCP has.
    pub is_dynamic: bool,
}

impl Netlink {
    /// Every link of the host.
    pub(super) fn links(&mut self) -> io::Result<impl Iterator<Item = (Interface, Device)>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
        let links = self.route.dump(&RouteNetlinkMessage::GetLink(request))?;
        Ok(links.into_iter().filter_map(|answer| match answer {
            RouteNetlinkMessage::NewLink(link) => Some(parse_link(link)),
            _ => None,
        }))
    }

    pub fn devices(&mut self) -> io::Result<Vec<Device>> {
        let mut devices: Vec<Device> = self.links()?.map(|(_, device)| device).collect();
        for (header, address, ..) in self.dump_addresses(AddressFamily::Unspec)? {
            if let Some(device) = devices.iter_mut().find(|it| it.ifindex == header.index) {
                let is_dynamic = !header.flags.contains(AddressHeaderFlags::Permanent);
                device.addresses.push(DeviceAddress { address, is_dynamic });
            }
        }
        Ok(devices)
    }

    /// The host's IPv6 addresses, except those that failed duplicate address detection. `port_of`
    /// says which routed port an interface index is.
    pub fn addresses(
        &mut self,
        port_of: impl Fn(u32) -> Option<PortId>,
    ) -> io::Result<Vec<Address>> {
        let all = self.dump_addresses(AddressFamily::Inet6)?;
        let addresses = all.filter_map(|(header, address, on_link, flags)| {
            let (IpAddr::V6(address), IpAddr::V6(on_link)) = (address, on_link?) else {
                return None;
            };
            // The prefix counts even with `noprefixroute`, which network managers set to add the
            // route themselves.
            let prefix = Ipv6Net::new(on_link, header.prefix_len).ok().map(|it| it.trunc());
            let tentative = flags.contains(AddressFlags::Tentative);
            let address = Address { address, port: port_of(header.index), prefix, tentative };
            (!flags.contains(AddressFlags::Dadfailed)).then_some(address)
        });
        Ok(addresses.collect())
    }

    fn dump_addresses(
        &mut self,
        family: AddressFamily,
    ) -> io::Result<impl Iterator<Item = AddressEntry>> {
        let mut request = AddressMessage::default();
        request.header.family = family;
        let answers = self.route.dump(&RouteNetlinkMessage::GetAddress(request))?;
        Ok(answers.into_iter().filter_map(parse_address))
    }

    pub fn device_counters(&mut self, ifindex: u32) -> io::Result<DeviceCounters> {
        let answer =
            self.route.request(RouteNetlinkMessage::GetLink(link_message(ifindex)), 0)?.pop();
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
        let mut request = link_message(ifindex);
        request.attributes.push(LinkAttribute::Mtu(mtu));
        self.route.request(RouteNetlinkMessage::SetLink(request), 0).map(drop)
    }
}

/// A request about the link with this index.
pub(super) fn link_message(ifindex: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = ifindex;
    message
}

/// Reads a link both as a port and as a part of the host's stack. Fields that need another
/// request stay empty.
pub(super) fn parse_link(link: LinkMessage) -> (Interface, Device) {
    let flags = link.header.flags;
    let mut interface = Interface {
        name: String::new(),
        ifindex: link.header.index,
        mac: None,
        mtu: 0,
        enabled: flags.contains(LinkFlags::Up),
        carrier: flags.contains(LinkFlags::LowerUp),
        is_dormant: false,
        carrier_changes: 0,
        kind: None,
        is_linked_elsewhere: false,
        radio: None,
        has_vnet_header: false,
        has_qdisc: false,
        shaper: None,
        shaper_rate_kbps: None,
        xdp_program: None,
        xdp_features: None,
    };
    let mut device = Device { ifindex: link.header.index, ..Device::default() };
    let (mut state, mut waits_for_supplicant) = (State::Unknown, false);
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => device.name = name,
            LinkAttribute::Mtu(mtu) => device.mtu = mtu,
            LinkAttribute::MaxMtu(mtu @ 1..) => device.max_mtu = Some(mtu),
            LinkAttribute::Controller(master) => device.master = Some(master),
            LinkAttribute::Link(lower @ 1..) => device.lower = Some(lower),
            LinkAttribute::LinkNetNsId(_) => interface.is_linked_elsewhere = true,
            LinkAttribute::OperState(it) => state = it,
            LinkAttribute::Mode(mode) => waits_for_supplicant = mode == LinkMode::Dormant,
            LinkAttribute::CarrierChanges(count) => interface.carrier_changes = count,
            LinkAttribute::Address(address)
                if link.header.link_layer_type == LinkLayerType::Ether =>
            {
                interface.mac = address.try_into().ok().map(Mac);
            }
            LinkAttribute::LinkInfo(infos) => {
                infos.into_iter().for_each(|info| add_info(&mut interface, &mut device, info))
            }
            LinkAttribute::Xdp(programs) => {
                interface.xdp_program = programs.into_iter().find_map(|program| match program {
                    LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) | LinkXdp::HwProgId(id) => {
                        Some(id)
                    }
                    _ => None,
                });
            }
            _ => {}
        }
    }
    // One end of a pair names the other end in the place of a lower device.
    if interface.is_linked_elsewhere || matches!(device.kind.as_deref(), Some("veth" | "netkit")) {
        device.lower = None;
    }
    // The state still says "down" for a moment after carrier has come.
    interface.is_dormant = state == State::Dormant || waits_for_supplicant && state == State::Down;
    interface.mtu = device.mtu.try_into().unwrap_or(u16::MAX);
    (Interface { name: device.name.clone(), kind: device.kind.clone(), ..interface }, device)
}

fn add_info(interface: &mut Interface, device: &mut Device, info: LinkInfo) {
    match info {
        LinkInfo::Data(InfoData::Tun(settings)) => {
            interface.has_vnet_header = settings.iter().any(is_vnet_header)
        }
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

/// Whether this is `IFLA_TUN_VNET_HDR`, and is on.
fn is_vnet_header(setting: &InfoTun) -> bool {
    const VNET_HDR: u16 = 5;
    let mut value = vec![0; setting.value_len()];
    setting.emit_value(&mut value);
    setting.kind() == VNET_HDR && value == [1]
}

/// An address's header, the address itself, the address of its on-link prefix, and its flags.
type AddressEntry = (AddressHeader, IpAddr, Option<IpAddr>, AddressFlags);

fn parse_address(answer: RouteNetlinkMessage) -> Option<AddressEntry> {
    let RouteNetlinkMessage::NewAddress(message) = answer else { return None };
    // An address with a peer comes as `Local`, and the peer as `Address`.
    let (mut local, mut on_link) = (None, None);
    let mut flags = AddressFlags::empty();
    for attribute in message.attributes {
        match attribute {
            AddressAttribute::Local(address) => local = Some(address),
            AddressAttribute::Address(address) => on_link = Some(address),
            AddressAttribute::Flags(all) => flags = all,
            _ => {}
        }
    }
    Some((message.header, local.or(on_link)?, on_link, flags))
}
