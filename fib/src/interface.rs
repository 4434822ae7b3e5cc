//! What the kernel says of a network interface.

use wire::Mac;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub ifindex: u32,
    /// `None` if the interface is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u16,
    /// The interface is administratively up.
    pub enabled: bool,
    pub carrier: bool,
    /// The link waits for a program such as wpa_supplicant to finish authentication.
    pub is_dormant: bool,
    /// How often carrier has come or gone, which shows a flap that was too quick to see.
    pub carrier_changes: u32,
    /// The kind of software device, such as `veth`.
    pub kind: Option<String>,
    /// The veth peer or the lower device is in another network namespace.
    pub is_linked_elsewhere: bool,
    /// `Some` if the interface is a Wi-Fi device.
    pub radio: Option<Radio>,
    /// The interface is a tap whose reader may write offloaded packets, as a virtual machine does.
    pub has_vnet_header: bool,
    /// The root qdisc is not `noqueue`.
    pub has_qdisc: bool,
    /// The kind of shaping qdisc on the egress, such as `htb` or `cake`. A plain queue, such as
    /// `fq_codel`, or `cake` without a bandwidth, does not count.
    pub shaper: Option<String>,
    /// The rate to which the qdiscs limit ordinary traffic, if they do.
    pub shaper_rate_kbps: Option<u32>,
    /// The ID of the attached XDP program.
    pub xdp_program: Option<u32>,
    /// `None` before Linux 6.3, which does not report XDP features.
    pub xdp_features: Option<XdpFeatures>,
}

impl Interface {
    /// Whether the interface is a Wi-Fi station that has not finished its handshake.
    pub fn is_authenticating(&self) -> bool {
        self.is_dormant && self.radio.is_some_and(|radio| radio.mode.is_station())
    }

    /// Whether the interface can pass frames.
    pub fn is_operational(&self) -> bool {
        self.enabled && self.carrier && !self.is_authenticating()
    }
}

/// A Wi-Fi interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Radio {
    pub mode: RadioMode,
    /// The frequency of the primary channel. `None` while the radio is idle, or has several links.
    pub channel_mhz: Option<u32>,
    /// The number of the physical radio, as in `phy0`.
    pub phy: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RadioMode {
    /// An ordinary client of an access point, or a P2P client. Its frames have three addresses.
    Station,
    FourAddressStation,
    /// An access point, or a P2P group owner.
    AccessPoint,
    /// A group of an access point's three-address stations.
    ApVlan,
    /// The access point's end of the link to one four-address station, such as `wlan0.sta1`.
    FourAddressApVlan,
    /// A member of an 802.11s mesh.
    MeshPoint,
    /// A member of an ad hoc network, or an OCB (802.11p) interface.
    Ibss,
    Other,
}

impl RadioMode {
    pub fn is_station(self) -> bool {
        matches!(self, Self::Station | Self::FourAddressStation)
    }

    /// Whether the interface serves three-address stations.
    pub fn is_access_point(self) -> bool {
        matches!(self, Self::AccessPoint | Self::ApVlan)
    }
}

/// What the driver can do with XDP, at this moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures {
    /// The driver runs XDP programs itself.
    pub native: bool,
    /// The driver accepts frames from a redirect.
    pub redirect: bool,
    pub redirect_large: bool,
    pub zero_copy: bool,
}
