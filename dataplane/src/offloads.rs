//! The receive offloads that would change frames before XDP sees them.

use crate::drivers;
use crate::sys::ethtool;

/// The offloads that merge packets, which a bridge must not do.
const MERGING: [&str; 2] = ["rx-lro", "rx-gro-hw"];
const STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];
/// The VLAN filters. A promiscuous card passes every VLAN even if these stay on.
const FILTERING: [&str; 2] = ["rx-vlan-filter", "rx-vlan-stag-filter"];

/// The features that are turned off on a device that receives a port's frames.
pub fn harmful_offloads(needs_vlan_tags: bool) -> impl Iterator<Item = &'static str> {
    let tagging = STRIPPING.into_iter().chain(FILTERING).filter(move |_| needs_vlan_tags);
    MERGING.into_iter().chain(tagging)
}

/// The harmful offloads that are active on a device, and that really change its frames.
pub fn active_harmful_offloads(device: &str, needs_vlan_tags: bool) -> Vec<&'static str> {
    let driver = ethtool::driver(device).unwrap_or_default();
    // A paravirtual card that goes on merging gets generic XDP, and the workers split its packets.
    let merging = MERGING.into_iter().filter(|_| !drivers::is_paravirtual(&driver));
    let strips = needs_vlan_tags && !drivers::strips_tags_after_xdp(&driver);
    let features = merging.chain(STRIPPING.into_iter().filter(|_| strips));
    features.filter(|feature| ethtool::is_active(device, feature)).collect()
}
