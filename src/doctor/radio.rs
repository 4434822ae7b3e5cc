//! A port that is a radio: its mode, what it faces in that mode, and its settings.

use fib::{RadioMode, Role};

use super::port::PresentPort;
use super::report::Report;
use crate::daemon::radio::{self, RELAY_CONSEQUENCE, RELAY_FIX, RadioPort};

impl PresentPort<'_> {
    pub fn radio(&self, report: &mut Report) {
        let Some(fib::Radio { mode, channel_mhz, .. }) = self.interface.radio else { return };
        let port = RadioPort {
            name: self.name,
            role: self.role,
            mode,
            has_carrier: self.interface.carrier,
            settings: self.radio_settings,
        };
        let channel = channel_mhz.map_or(String::new(), |mhz| format!(" on {mhz} MHz"));
        let use_of_port = match radio::effective_role(self.role, Some(mode)) {
            Some(role) => radio::describe_role(role),
            None if mode == RadioMode::Station && !port.has_carrier => {
                "will face terminals once hostapd makes it an access point"
            }
            None => "faces nothing",
        };
        let described = radio::describe_mode(mode);
        report
            .port(self.name, "radio")
            .ok(format!("it is {described}{channel}, and {use_of_port}"));
        port.problems().iter().for_each(|problem| report.add(problem));
        if mode == RadioMode::AccessPoint && port.has_carrier && self.role != Role::Routed {
            self.relay(report);
        }
    }

    /// Reports on an access point that is not known to relay.
    fn relay(&self, report: &mut Report) {
        let check = report.port(self.name, "relay");
        match self.radio_settings.relays {
            Some(true) => {}
            Some(false) => check.ok("its stations are isolated, and cannot reach each other"),
            None => check.ok(format!(
                "whether it relays frames between its stations is unknown, since neither debugfs \
                 nor hostapd's configuration could be read\n\
                 hostapd relays by default, so {RELAY_CONSEQUENCE}\n{RELAY_FIX}"
            )),
        }
    }
}
