//! What a port faces in each mode of a radio, and what is wrong with a radio's settings.
//!
//! The daemon and `rbridge doctor` both ask here, so that they agree.

use fib::{RadioMode, Role};
use runtime::netlink::RadioSettings;

use crate::rows::{Problem, ProblemKind};
use crate::text::quoted;

/// What an access point's own relaying means for the mesh. It reads as a clause after "so".
pub const RELAY_CONSEQUENCE: &str =
    "those frames bypass rbridge's rules, and Rbridges among its stations become direct neighbors";
pub const RELAY_FIX: &str = "if its stations need not reach each other, set `ap_isolate=1` in \
                             hostapd's configuration and restart hostapd";

/// The role in which a port works. `None` if the configured role cannot work in the mode.
pub fn effective_role(configured: Role, mode: Option<RadioMode>) -> Option<Role> {
    match (configured, mode) {
        // A frame with three addresses has no place for the address of a terminal behind the sender.
        (Role::Access, Some(RadioMode::Station | RadioMode::Ibss)) => None,
        // The members of a mesh do not all hear each other, so they could not elect one forwarder.
        (Role::Auto, Some(RadioMode::Station | RadioMode::Ibss | RadioMode::MeshPoint)) => {
            Some(Role::Core)
        }
        _ => Some(configured),
    }
}

/// The mode's name, with its article.
pub fn describe_mode(mode: RadioMode) -> &'static str {
    match mode {
        RadioMode::Station => "a three-address station",
        RadioMode::FourAddressStation => "a four-address station",
        RadioMode::AccessPoint => "an access point",
        RadioMode::ApVlan => "a VLAN of an access point",
        RadioMode::FourAddressApVlan => "an access point's link to a four-address station",
        RadioMode::MeshPoint => "an 802.11s mesh point",
        RadioMode::Ibss => "an ad hoc (IBSS) interface",
        RadioMode::Other => "a radio in an unknown mode",
    }
}

/// What a port does in a role, as a clause after "it".
pub fn describe_role(role: Role) -> &'static str {
    match role {
        Role::Core => "faces Rbridges only",
        Role::Access => "faces terminals only",
        Role::Auto => "faces Rbridges and terminals",
        Role::Routed => "is routed",
    }
}

/// A radio port, as far as its problems depend on it.
pub struct RadioPort<'a> {
    pub name: &'a str,
    /// The configured role.
    pub role: Role,
    pub mode: RadioMode,
    pub has_carrier: bool,
    pub settings: RadioSettings,
}

impl RadioPort<'_> {
    /// The kinds of problem that [`Self::problems`] finds.
    pub const CHECKS: [ProblemKind; 4] =
        [ProblemKind::Role, ProblemKind::Forwarding, ProblemKind::PowerSave, ProblemKind::Relay];

    pub fn problems(&self) -> Vec<Problem> {
        let Some(role) = effective_role(self.role, Some(self.mode)) else {
            return self.refusal().into_iter().collect();
        };
        let iw = format!("iw dev {} set", quoted(self.name));
        let mut problems = Vec::new();
        let mut add = |check: ProblemKind, finding: &str, fix: &str| {
            problems.push(Problem::new(self.name, check, finding, fix))
        };
        if self.settings.forwards == Some(true) && role.faces_rbridges() {
            let finding = "802.11s forwarding is on, so every node repeats each broadcast, and \
                           distant Rbridges look like neighbors";
            add(ProblemKind::Forwarding, finding, &format!("{iw} mesh_param mesh_fwding=0"));
        }
        if self.settings.saves_power == Some(true) && role != Role::Routed {
            let finding = "power saving is on, so frames for it wait while it sleeps, and its \
                           links can seem slow or dead";
            let fix = match self.mode {
                RadioMode::MeshPoint => format!("{iw} mesh_param mesh_power_mode=active"),
                _ => format!("{iw} power_save off"),
            };
            add(ProblemKind::PowerSave, finding, &fix);
        }
        if self.settings.relays == Some(true) && role != Role::Routed {
            let finding = format!(
                "it relays frames between its stations, as hostapd does by default, so {RELAY_CONSEQUENCE}"
            );
            add(ProblemKind::Relay, &finding, RELAY_FIX);
        }
        problems
    }

    fn refusal(&self) -> Option<Problem> {
        let other_fix = match self.mode {
            // Every radio is an idle station until hostapd takes it.
            RadioMode::Station if !self.has_carrier => return None,
            RadioMode::Station => format!(
                "run `iw dev {} set 4addr on` before it connects, with `wds_sta=1` at the access point",
                quoted(self.name)
            ),
            _ => "make it an access point".into(),
        };
        let finding = format!(
            "the role access is refused, because {} can send frames only from its own address; \
             the port carries nothing",
            describe_mode(self.mode)
        );
        let fix = format!("give it the role auto or core, or {other_fix}");
        Some(Problem::new(self.name, ProblemKind::Role, &finding, &fix))
    }
}

#[cfg(test)]
mod tests {
    use RadioMode::*;

    use super::*;

    fn fixes(
        role: Role,
        mode: RadioMode,
        has_carrier: bool,
        settings: RadioSettings,
    ) -> Vec<String> {
        let port = RadioPort { name: "wlan0", role, mode, has_carrier, settings };
        port.problems().into_iter().map(|it| it.fix).collect()
    }

    #[test]
    fn each_mode_decides_what_auto_faces_and_whether_access_works() {
        for (mode, auto, has_access) in [
            (Some(Station), Role::Core, false),
            (Some(Ibss), Role::Core, false),
            (Some(MeshPoint), Role::Core, true),
            (Some(AccessPoint), Role::Auto, true),
            (Some(ApVlan), Role::Auto, true),
            (Some(FourAddressStation), Role::Auto, true),
            (Some(FourAddressApVlan), Role::Auto, true),
            (Some(Other), Role::Auto, true),
            (None, Role::Auto, true),
        ] {
            let roles = [Role::Auto, Role::Access, Role::Core, Role::Routed];
            assert_eq!(
                roles.map(|role| effective_role(role, mode)),
                [
                    Some(auto),
                    has_access.then_some(Role::Access),
                    Some(Role::Core),
                    Some(Role::Routed)
                ],
                "{mode:?}"
            );
        }
    }

    #[test]
    fn access_is_a_problem_on_a_station_only_once_it_has_associated() {
        let count = |mode, has_carrier| {
            fixes(Role::Access, mode, has_carrier, RadioSettings::default()).len()
        };
        assert_eq!([count(Station, false), count(Station, true), count(Ibss, false)], [0, 1, 1]);
    }

    #[test]
    fn each_harmful_setting_has_its_fix_unless_the_port_is_routed() {
        let mesh = RadioSettings { forwards: Some(true), saves_power: Some(true), relays: None };
        assert_eq!(
            fixes(Role::Auto, MeshPoint, true, mesh),
            [
                "iw dev wlan0 set mesh_param mesh_fwding=0",
                "iw dev wlan0 set mesh_param mesh_power_mode=active"
            ]
        );
        assert!(fixes(Role::Routed, MeshPoint, true, mesh).is_empty());
        let station = RadioSettings { forwards: None, ..mesh };
        assert_eq!(fixes(Role::Core, Station, true, station), ["iw dev wlan0 set power_save off"]);
        let relaying = |relays| {
            fixes(Role::Auto, AccessPoint, true, RadioSettings { relays, ..Default::default() })
                .len()
        };
        assert_eq!([Some(true), Some(false), None].map(relaying), [1, 0, 0]);
    }
}
