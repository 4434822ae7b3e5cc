//! One configured port, and its present state.

use std::time::{Duration, Instant};

use control::mld::AccessSettings;
use control::router::{Advertising, Multicast};
use control::wmrp::{Medium, PortSettings, Radio};
use dataplane::{Path, Settings};
use fib::{Interface, PortFlags, PortId, Role};

use super::RelatedDevices;
use super::health::Health;
use super::mtu::{MtuState, WantedMtu};
use super::radio::RadioState;
use crate::config::{self, Config};
use crate::rows::Problem;

/// What the configuration says of one port.
#[derive(Clone, PartialEq)]
pub struct PortConfig {
    pub role: config::Role,
    pub dataplane: Settings,
    pub mesh: PortSettings,
    pub mesh_multicast: AccessSettings,
    /// The flags that do not follow from the role or the interface.
    pub flags: PortFlags,
    pub mtu: WantedMtu,
    pub advertising: Option<Advertising>,
    pub multicast: Option<Multicast>,
}

#[derive(Clone)]
pub struct Port {
    pub id: PortId,
    pub name: String,
    /// The configured role. On a radio, [`Self::effective_role`] may differ.
    pub role: Role,
    pub interface: Option<Interface>,
    /// `Some` while the port is open.
    pub path: Option<Path>,
    /// Why the port is not open.
    pub fault: Option<String>,
    /// What the operator should know of the port. Each note is logged when it first appears.
    pub notes: Vec<String>,
    pub problems: Vec<Problem>,
    pub(super) related: RelatedDevices,
    pub(super) health: Health,
    /// `Some` while the port is an open radio.
    pub(super) radio: Option<RadioState>,
    /// The rate of the port's cable or shaper, if the port faces Rbridges and the rate is known.
    pub(super) rate_kbps: Option<u32>,
    /// The role and the medium that WMRP was last told of.
    pub(super) published_link: Option<(Role, Medium)>,
    /// The devices whose offloads have been turned off, as [`RelatedDevices::receivers`] lists them.
    pub(super) receivers: Vec<(String, bool)>,
    /// The harmful offloads that stayed on, each after its device.
    pub(super) stuck_offloads: Vec<(String, &'static str)>,
    /// The port's active members and its VLANs that are ports, as the FIB was last told.
    pub(super) published_related: (Vec<u32>, Vec<u16>),
    pub config: PortConfig,
    /// `config` has changed since the protocols were told.
    pub(super) is_config_changed: bool,
    /// After a failure to open this interface: when to try again, and how long that wait is.
    pub(super) retry: Option<(u32, Instant, Duration)>,
    pub(super) entry: Option<fib::Port>,
    pub(super) carrier_changes: u32,
    pub(super) mtu: MtuState,
    /// The interface that was last set up, so that an interface that the operator sets down stays down.
    pub(super) enabled: Option<u32>,
}

impl Port {
    /// All the ports of a configuration, not yet open.
    pub(super) fn all(config: &Config) -> Vec<Self> {
        let ports = config.ports();
        let routes_multicast = ports.iter().any(|port| port.multicast().is_some());
        let new = |port: &config::Port| {
            let role = Role::from(port.role);
            let port_config = PortConfig {
                role: port.role,
                dataplane: Settings {
                    role,
                    zero_copy: config.dataplane.zero_copy,
                    redirect: port.redirect,
                    multicast: routes_multicast,
                },
                mesh: port.mesh_settings(),
                mesh_multicast: port.mesh_multicast().unwrap_or_default(),
                flags: PortFlags::default()
                    .with(PortFlags::GUARDED, config.mesh.key_file.is_some() || role == Role::Auto)
                    .with(PortFlags::UNTRUSTED, port.trusted == Some(false))
                    .with(PortFlags::CLAMP_MSS, config.mesh.clamp_mss),
                mtu: WantedMtu::new(role, port.mtu()),
                advertising: port.ra.as_ref().and_then(|ra| ra.settings().ok()),
                multicast: port.multicast(),
            };
            Self {
                id: port.id(),
                name: port.name().to_owned(),
                role,
                interface: None,
                path: None,
                fault: None,
                notes: Vec::new(),
                problems: Vec::new(),
                related: RelatedDevices::default(),
                health: Health::default(),
                radio: None,
                rate_kbps: None,
                published_link: None,
                receivers: Vec::new(),
                stuck_offloads: Vec::new(),
                published_related: Default::default(),
                config: port_config,
                is_config_changed: false,
                retry: None,
                entry: None,
                carrier_changes: 0,
                mtu: MtuState::default(),
                enabled: None,
            }
        };
        ports.iter().map(new).collect()
    }

    pub fn ifindex(&self) -> Option<u32> {
        self.interface.as_ref().map(|it| it.ifindex)
    }

    pub fn is_up(&self) -> bool {
        self.entry.is_some_and(|entry| entry.flags.has(PortFlags::UP))
    }

    pub(super) fn medium(&self) -> Medium {
        let radio = self.interface.as_ref().and_then(|it| it.radio).map(|it| Radio {
            channel_mhz: it.channel_mhz,
            is_access_point: it.mode.is_access_point(),
        });
        Medium { rate_kbps: self.rate_kbps, radio }
    }

    pub(super) fn current_notes(&self) -> Vec<String> {
        let (Some(interface), Some(path)) = (&self.interface, &self.path) else {
            let fault = self.fault.as_deref().unwrap_or("no such interface; waiting for it");
            return vec![fault.into()];
        };
        let mut notes = path.notes.clone();
        notes.extend(self.mtu_note(interface.mtu));
        notes
    }
}
