//! Following the ports that are radios.
//!
//! A radio's mode can change at any time, as when hostapd starts or ends. The port stays open in
//! its configured role, and only what it faces changes, by the [`rule`].

mod rule;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fib::{RadioMode, Role};
use runtime::netlink::RadioSettings;
use runtime::wmrp::DriverRefusals;
use tracing::info;

use super::{Port, Ports};
use crate::rows::{Problem, ProblemKind};
pub use rule::{
    RELAY_CONSEQUENCE, RELAY_FIX, RadioPort, describe_mode, describe_role, effective_role,
};

/// hostapd and wpa_supplicant apply some settings just after carrier has come.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// A roam with a WPA handshake is normally over within this time.
const ROAMING_TIME: Duration = Duration::from_millis(700);

/// What was last found out about a port's radio.
#[derive(Clone)]
pub(super) struct RadioState {
    mode: RadioMode,
    carrier_changes: u32,
    /// When to read the settings next. With `None`, only after the next change of carrier.
    read_at: Option<Instant>,
    /// The settings are kept while the radio is idle, so that each roam does not repeat a warning.
    settings: RadioSettings,
    refusals: DriverRefusals,
}

impl Port {
    pub fn radio_mode(&self) -> Option<RadioMode> {
        Some(self.interface.as_ref()?.radio?.mode)
    }

    /// The role in which the port works now. `None` if its configured role is refused.
    pub fn effective_role(&self) -> Option<Role> {
        effective_role(self.role, self.radio_mode())
    }

    pub(super) fn radio_problems(&self) -> Vec<Problem> {
        let (Some(state), Some(interface)) = (&self.radio, &self.interface) else {
            return Vec::new();
        };
        let RadioState { mode, settings, .. } = *state;
        let has_carrier = interface.carrier;
        let mut problems =
            RadioPort { name: &self.name, role: self.role, mode, has_carrier, settings }.problems();
        let mut add = |finding: String, fix: &str| {
            problems.push(Problem::new(&self.name, ProblemKind::Stations, &finding, fix))
        };
        if let Some(error) = &state.refusals.listing {
            let finding = format!(
                "its driver refused to list the stations with \"{error}\", so their rates, \
                 arrivals and departures are unknown"
            );
            add(finding, "set `cost` in its [[port]], or use another radio");
        }
        if let Some(error) = &state.refusals.deletion {
            let finding = format!(
                "its driver refused to delete a station with \"{error}\", so its other stations \
                 cannot reach one that has roamed away"
            );
            add(finding, "set a low `ap_max_inactivity`, such as 10, in hostapd's configuration");
        }
        problems
    }
}

impl Ports {
    /// Tells WMRP at once of a radio that has come up or gone down.
    ///
    /// A station that roams carries nothing until WMRP knows that it is up again. On a slow box, a full
    /// look at the ports would delay that news, and would take the CPU from wpa_supplicant. So the full
    /// look waits during a roam, and only the state of each mesh port is followed.
    pub(super) fn follow_radio_links(&mut self, now: Instant) {
        let mut ports = std::mem::take(&mut self.ports);
        let open = ports.iter_mut().filter(|it| it.path.is_some() && it.role != Role::Routed);
        let (radios, others): (Vec<&mut Port>, _) = open.partition(|it| it.radio.is_some());
        for port in radios {
            let was_connected =
                port.is_up() && port.radio_mode().is_some_and(RadioMode::is_station);
            self.follow_state(port);
            if was_connected && !port.is_up() {
                self.roaming_until.get_or_insert(now + ROAMING_TIME);
            }
        }
        if self.roaming_until.is_some() {
            others.into_iter().for_each(|port| self.follow_state(port));
        }
        self.ports = ports;
    }

    fn follow_state(&mut self, port: &mut Port) {
        let Some(interface) = &mut port.interface else { return };
        // The next full look meets the same error, and reports it.
        if self.netlink.refresh_state(interface).is_ok() && self.follow_mode(port).is_ok() {
            self.publish(port);
        }
    }

    /// Makes an open port match its radio's mode, and looks for the radio's problems.
    pub(super) fn follow_radio(&mut self, port: &mut Port) -> Result<()> {
        self.follow_mode(port)?;
        let (Some(state), Some(interface)) = (&mut port.radio, &port.interface) else {
            return Ok(());
        };
        let now = Instant::now();
        let changes = interface.carrier_changes;
        if std::mem::replace(&mut state.carrier_changes, changes) != changes {
            state.read_at = Some(now + SETTLING_TIME);
        }
        if interface.is_operational() && state.read_at.is_some_and(|at| now >= at) {
            state.settings = self.netlink.radio_settings(interface);
            // An access point's settings can take a search of all processes, so they are read once.
            state.read_at.take_if(|_| state.mode == RadioMode::AccessPoint);
        }
        let id = port.id;
        state.refusals = self.wmrp.call(move |wmrp| wmrp.driver_refusals(id));
        Ok(())
    }

    fn follow_mode(&mut self, port: &mut Port) -> Result<()> {
        let Some(mode) = port.radio_mode().filter(|_| port.path.is_some()) else {
            port.radio = None;
            return Ok(());
        };
        if port.radio.as_ref().is_some_and(|it| it.mode == mode) {
            return Ok(());
        }
        let role = port.effective_role();
        // The workers get no terminal's frame from a core port, which also suits a refused port.
        let receives_as = role.unwrap_or(Role::Core);
        self.dataplane.set_role(port.id, receives_as).context("cannot change what it faces")?;
        if let Some(role) = role {
            info!("{}: it is {}, and {}", port.name, describe_mode(mode), describe_role(role));
        }
        port.radio = Some(RadioState {
            mode,
            carrier_changes: port.carrier_changes,
            read_at: Some(Instant::now() + SETTLING_TIME),
            settings: RadioSettings::default(),
            refusals: DriverRefusals::default(),
        });
        Ok(())
    }
}
