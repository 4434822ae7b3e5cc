//! Facts about particular drivers that the kernel does not report, taken from the source of Linux
//! 6.1 and 6.12. `docs/devices.md` has the same facts for operators.

use bpf::MAX_XSK_FRAME;
use fib::Interface;

/// The names under which stmmac appears.
const STMMAC: [&str; 3] = ["st_gmac", "st_mac100", "st_xgmac"];

/// The abilities and faults of a port's driver. A bond has those of its members' drivers.
pub(crate) struct Quirks {
    /// The driver accepts XDP redirects. Only needed before Linux 6.3, which reports this.
    pub takes_redirects: bool,
    /// The driver accepts a redirected frame of several buffers, but sends only the first buffer.
    pub truncates_large_redirects: bool,
    pub needs_a_queue_for_each_cpu: bool,
    /// The highest MTU at which native XDP works.
    pub native_mtu: u16,
}

impl Quirks {
    pub fn of(drivers: &[String], interface: &Interface) -> Self {
        Self {
            takes_redirects: drivers.iter().all(|it| takes_redirects(it)),
            truncates_large_redirects: drivers.iter().any(|it| it == "bnxt_en"),
            needs_a_queue_for_each_cpu: drivers.iter().any(|it| needs_a_queue_for_each_cpu(it)),
            native_mtu: drivers.iter().map(|it| native_mtu(it, interface)).fold(u16::MAX, u16::min),
        }
    }
}

/// Whether the driver is for a paravirtual card, which passes unfinished checksums on, as veth does.
pub(crate) fn is_paravirtual(driver: &str) -> bool {
    ["virtio_net", "hv_netvsc", "vif", "vmxnet3"].contains(&driver)
}

/// Whether the driver has native XDP. Only needed before Linux 6.3, which reports this.
pub fn has_native_xdp(driver: &str) -> bool {
    takes_redirects(driver) || ["mlx4_en", "veth"].contains(&driver)
}

fn takes_redirects(driver: &str) -> bool {
    let others = ["atlantic", "bnxt_en", "ena", "hv_netvsc", "igb", "mana", "tun", "virtio_net"];
    has_zero_copy(driver) || others.contains(&driver)
}

/// Whether the driver has AF_XDP zero-copy. Only needed before Linux 6.3, which reports this.
pub(crate) fn has_zero_copy(driver: &str) -> bool {
    ["i40e", "ice", "igc", "ixgbe", "mlx5_core"].contains(&driver) || STMMAC.contains(&driver)
}

/// Whether the driver refuses a redirect from a CPU whose number is not below its number of queues.
pub fn needs_a_queue_for_each_cpu(driver: &str) -> bool {
    ["i40e", "mlx5_core"].contains(&driver)
}

/// The most queues with which the driver accepts an XDP program, out of the most that it can have.
pub fn xdp_queue_limit(driver: &str, most: usize) -> usize {
    if ["ena", "gve"].contains(&driver) { most / 2 } else { most }
}

/// Whether the driver reports that it strips VLAN tags, but does so only after XDP has run.
pub(crate) fn strips_tags_after_xdp(driver: &str) -> bool {
    STMMAC.contains(&driver)
}

/// The highest MTU at which native XDP works, for the drivers that accept a higher one.
fn native_mtu(driver: &str, interface: &Interface) -> u16 {
    match driver {
        "gve" => 2032,
        "mlx5_core" => 3498,
        "vmxnet3" => 3494,
        // virtio_net gained multi-buffer frames in Linux 6.3, the first kernel to report features.
        "virtio_net" if interface.xdp_features.is_none() => 3498,
        _ => u16::MAX,
    }
}

/// The highest MTU at which the driver accepts an XDP program, for those whose limit is near 1500.
pub fn xdp_mtu_limit(driver: &str) -> u16 {
    match driver {
        _ if STMMAC.contains(&driver) => 1500,
        "igc" | "netsec" => 1500,
        "nicvf" | "rvu-nicpf" => 1508,
        _ => u16::MAX,
    }
}

/// The highest MTU at which a frame fits one buffer. With zero-copy, a longer one is dropped or cut short.
pub(crate) fn zero_copy_mtu(driver: &str) -> u16 {
    // Ethernet, two tags and the check sequence.
    const FRAMING: usize = 26;
    // These cards count their buffers in whole KiB.
    let is_coarse = ["igb", "igc", "ixgbe"].contains(&driver);
    (if is_coarse { MAX_XSK_FRAME / 1024 * 1024 } else { MAX_XSK_FRAME } - FRAMING) as u16
}
