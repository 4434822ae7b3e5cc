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
    /// How often carrier has come or gone, which shows a flap that was too quick to see.
    pub carrier_changes: u32,
    /// The kind of software device, such as `veth`.
    pub kind: Option<String>,
    /// The veth peer or the lower device is in another network namespace.
    pub is_linked_elsewhere: bool,
    /// The interface is a Wi-Fi device.
    pub is_radio: bool,
    /// The interface is a tap whose reader may write offloaded packets, as a virtual machine does.
    pub has_vnet_header: bool,
    /// The root qdisc is not `noqueue`.
    pub has_qdisc: bool,
    /// The kind of shaping qdisc on the egress, such as `htb` or `cake`. A plain queue, such as
    /// `fq_codel`, or `cake` without a bandwidth, does not count.
    pub shaper: Option<String>,
    /// The ID of the attached XDP program.
    pub xdp_program: Option<u32>,
    /// `None` before Linux 6.3, which does not report XDP features.
    pub xdp_features: Option<XdpFeatures>,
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
