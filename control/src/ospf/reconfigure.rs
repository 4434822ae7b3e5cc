//! Changing the configuration of a running router.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::interface::Interface;
use super::{AreaKind, Attachment, Config, InterfaceState, Ospf, Scope, Settings};

impl Ospf {
    /// Applies a new configuration, except for its router ID.
    pub(super) fn apply_config(&mut self, now: Instant, mut config: Config) {
        let mut added = std::mem::take(&mut config.interfaces);
        if config.areas != self.config.areas {
            self.calculation.request(now);
        }
        let Config { router_id, trailer_sequence, .. } = self.config;
        let scopes = self.configured_scopes();
        let old =
            std::mem::replace(&mut self.config, Config { router_id, trailer_sequence, ..config });
        for index in (0..self.interfaces.len()).rev() {
            if let Some(at) =
                added.iter().position(|it| self.interfaces[index].is_configured_by(it))
            {
                self.change_interface(now, index, added.remove(at));
            } else {
                self.leave(now, index);
                self.interfaces.remove(index);
                self.changed = true;
            }
        }
        added.into_iter().for_each(|settings| self.add_interface(now, settings));
        // An area of another type has other LSAs, so it counts as a new one.
        for &(scope, _) in scopes.difference(&self.configured_scopes()) {
            self.forget(scope);
            self.changed = true;
        }
        self.change_redistribution(now, &old.redistribution);
    }

    pub(super) fn add_interface(&mut self, now: Instant, settings: Settings) {
        self.interface_id += 1;
        if let Attachment::Virtual { .. } = settings.attachment {
            // The virtual link needs a host route to this router, and the far end's may be in the
            // database already.
            self.changed = true;
        }
        let kind = self.config.area(settings.area).kind;
        self.interfaces.push(Interface::new(self.interface_id, settings, kind, now));
    }

    fn configured_scopes(&self) -> BTreeSet<(Scope, AreaKind)> {
        let scopes = self.interfaces.iter().flat_map(|it| {
            let carried = [Scope::Area(it.settings.area), Scope::System].into_iter();
            carried.filter(|scope| it.carries(*scope)).map(|scope| (scope, it.area_kind))
        });
        scopes.collect()
    }

    fn change_interface(&mut self, now: Instant, index: usize, mut settings: Settings) {
        let interface = &mut self.interfaces[index];
        let kind = self.config.area(settings.area).kind;
        if interface.port().is_none() {
            // A virtual link's cost is calculated, not configured.
            settings.cost = interface.settings.cost;
        }
        let place = |it: &Settings| (it.attachment, it.area, it.instance);
        if (place(&settings), kind) != (place(&interface.settings), interface.area_kind) {
            let link = interface.link.clone();
            self.leave(now, index);
            (self.interfaces[index].settings, self.interfaces[index].area_kind) = (settings, kind);
            self.attach(now, index, link);
        } else if settings != interface.settings {
            // Adjacencies stay up if the neighbours adopt a new key or interval within the dead
            // interval.
            let is_ineligible =
                interface.state == InterfaceState::Waiting && settings.priority == 0;
            interface.wait_until =
                interface.wait_until.min(now + Duration::from_secs(settings.dead_interval.into()));
            (interface.settings, interface.hello_at) = (settings, now);
            if is_ineligible { self.elect(now, index) } else { self.neighbor_change(now, index) }
        }
    }
}

impl Interface {
    fn is_configured_by(&self, settings: &Settings) -> bool {
        match settings.attachment {
            Attachment::Port(port, _) => self.port() == Some(port),
            link @ Attachment::Virtual { .. } => self.settings.attachment == link,
        }
    }
}
