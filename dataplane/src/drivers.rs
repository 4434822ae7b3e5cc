//! What is known of particular drivers from their source, and that the kernel does not report.

use bpf::MAX_XSK_FRAME;

/// Those of paravirtual cards pass unfinished checksums on, as veth does.
pub(crate) fn is_paravirtual(driver: &str) -> bool {
    ["virtio_net", "hv_netvsc", "vif", "vmxnet3"].contains(&driver)
}

/// For Linux before 6.3, which reports it.
pub(crate) fn takes_redirects(driver: &str) -> bool {
    ["bnxt_en", "i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "virtio_net"].contains(&driver)
}

/// The highest MTU at which the program sees a frame's headers in native mode.
pub(crate) fn native_mtu(driver: &str) -> u16 {
    if driver == "mlx5_core" { 3498 } else { u16::MAX }
}

/// The highest MTU at which the driver accepts an XDP program, for those whose limit is near 1500.
pub fn xdp_mtu_limit(driver: &str) -> u16 {
    match driver {
        // The three `st_` names are those of stmmac.
        "igc" | "netsec" | "st_gmac" | "st_mac100" | "st_xgmac" => 1500,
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
