//! The settings of a radio that matter to a mesh. `wl-nl80211` has no types for these attributes.

use fib::{Interface, RadioMode};

use super::{Command, Nl80211};
use crate::netlink::raw::{attribute, number};
use crate::relay::relays;

const MESH_CONFIG: u16 = 35;
const POWER_SAVE_STATE: u16 = 93;
const MESH_FORWARDING: u16 = 19;
const MESH_POWER_MODE: u16 = 26;
const MESH_POWER_ACTIVE: u32 = 1;

/// Each setting is `None` if the mode does not have it, or if it cannot be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RadioSettings {
    /// A mesh point forwards frames by 802.11s's own routing.
    pub forwards: Option<bool>,
    /// A station or a mesh point sleeps between beacons.
    pub saves_power: Option<bool>,
    /// An access point passes frames between its stations by itself.
    pub relays: Option<bool>,
}

impl Nl80211 {
    /// An idle radio has no settings yet, since they come when it joins or starts a network.
    pub fn settings(&mut self, interface: &Interface) -> RadioSettings {
        let unknown = RadioSettings::default();
        let Some(radio) = interface.radio.filter(|_| interface.carrier) else { return unknown };
        let mut ask = |command: Command| {
            self.request(command, interface.ifindex, Vec::new()).unwrap_or_default()
        };
        match radio.mode {
            RadioMode::MeshPoint => parse_mesh_config(&ask(Command::GetMeshConfig)),
            RadioMode::AccessPoint => {
                RadioSettings { relays: relays(&interface.name, radio), ..unknown }
            }
            mode if mode.is_station() => {
                let state = number(&ask(Command::GetPowerSave), POWER_SAVE_STATE);
                RadioSettings { saves_power: state.map(|it| it != [0; 4]), ..unknown }
            }
            _ => unknown,
        }
    }
}

fn parse_mesh_config(answer: &[u8]) -> RadioSettings {
    let config = attribute(answer, MESH_CONFIG).unwrap_or_default();
    let power_mode = number(config, MESH_POWER_MODE).map(u32::from_ne_bytes);
    RadioSettings {
        forwards: number(config, MESH_FORWARDING).map(|it| it != [0]),
        saves_power: power_mode.map(|it| it > MESH_POWER_ACTIVE),
        relays: None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::raw::encode_attribute as nla;

    #[test]
    fn a_mesh_point_has_forwarding_and_a_power_mode() {
        let settings = |forwarding: u8, power_mode: u32| {
            let config = [nla(19, &[forwarding]), nla(26, &power_mode.to_ne_bytes())].concat();
            let it = parse_mesh_config(&nla(35, &config));
            (it.forwards, it.saves_power)
        };
        assert_eq!(settings(1, 1), (Some(true), Some(false)));
        assert_eq!(settings(0, 2), (Some(false), Some(true)));
        assert_eq!(parse_mesh_config(&[]), RadioSettings::default());
    }
}
