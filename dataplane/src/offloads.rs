//! Turning off the receive offloads that would change frames before XDP sees them.

use fib::{Interface, Role};
use tracing::{info, warn};

use crate::sys::ethtool;

/// These merge packets, which a bridge must not.
const MERGING: [&str; 2] = ["rx-lro", "rx-gro-hw"];
/// These strip or filter VLAN tags.
const TAGGING: [&str; 4] =
    ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse", "rx-vlan-filter", "rx-vlan-stag-filter"];

/// The features that must be off while the interface is a port.
pub fn harmful_offloads(interface: &Interface, role: Role) -> impl Iterator<Item = &'static str> {
    // On a software device the tagging features are only labels, and change nothing.
    let tagging =
        TAGGING.into_iter().filter(move |_| role != Role::Core && interface.kind.is_none());
    MERGING.into_iter().chain(tagging)
}

/// The offloads that were turned off. Dropping this turns them on again.
pub(crate) struct Offloads {
    interface: String,
    pub changed: Vec<&'static str>,
}

impl Offloads {
    pub fn disable(interface: &Interface, role: Role) -> Self {
        Self::disable_named(&interface.name, harmful_offloads(interface, role))
    }

    fn disable_named(interface: &str, features: impl Iterator<Item = &'static str>) -> Self {
        let changed =
            features.filter(|feature| match ethtool::set_feature(interface, feature, false) {
                Ok(changed) => {
if ethtool::is_active(interface, feature) {
warn!("{interface}: the driver keeps {feature} on, so frames may be changed or lost before XDP sees them");
}
changed
}
                Err(error) => {
                    warn!("{interface}: cannot turn {feature} off: {error}");
                    false
                }
            });
        let changed: Vec<&str> = changed.collect();
        if !changed.is_empty() {
            info!("{interface}: turned off {} until rbridge stops", changed.join(", "));
        }
        Self { interface: interface.to_owned(), changed }
    }
}

impl Drop for Offloads {
    fn drop(&mut self) {
        for feature in &self.changed {
            // This fails if the interface has gone, and then there is nothing to restore.
            let _ = ethtool::set_feature(&self.interface, feature, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_was_on_is_turned_on_again() {
        let mut lab = lab::Lab::new("rbt").unwrap();
        let host = lab.host("a").unwrap();
        lab::cable((&host, "x"), (&host, "y")).unwrap();
        host.run("ethtool -K x rx-vlan-stag-hw-parse off").unwrap();
        let features = || host.run("ethtool -k x").unwrap();
        let before = features();
        assert!(before.contains("rx-vlan-offload: on"));
        host.enter(|| {
            let offloads = Offloads::disable_named("x", TAGGING.into_iter());
            assert!(features().contains("rx-vlan-offload: off"));
            drop(offloads);
            Ok(())
        })
        .unwrap();
        assert_eq!(features(), before);
    }
}
