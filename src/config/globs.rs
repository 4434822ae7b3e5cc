//! Expanding the configured ports, which may be globs, into ports with a name and a slot.

use fib::layout::MAX_PORTS;
use toml::Spanned;
use tracing::warn;

use super::{Config, Port, PortName};

impl Config {
    pub fn has_globs(&self) -> bool {
        self.written_ports().any(Port::is_glob)
    }

    /// Returns the configuration with a port for each name that a glob matches, among these
    /// interfaces and the routes' ports. A port's own table outranks any glob, and an earlier glob
    /// outranks a later.
    pub fn expand(&self, interfaces: &[String]) -> Self {
        let (globs, mut ports): (Vec<Port>, Vec<Port>) =
            self.ports.iter().cloned().partition(Port::is_glob);
        let in_routes = self.routes.iter().filter_map(|route| route.get_ref().port.clone());
        let present = interfaces.iter().filter_map(|name| name.parse::<PortName>().ok());
        let own: Vec<PortName> = self.mesh_ends();
        for name in in_routes.chain(present).filter(|name| !name.is_glob() && !own.contains(name)) {
            let Some(glob) = globs.iter().find(|glob| glob.name.get_ref().matches(&name)) else {
                continue;
            };
            if ports.iter().any(|port| *port.name.get_ref() == name) {
                continue;
            } else if ports.len() + own.len() / 2 >= MAX_PORTS {
                warn!(
                    "{name} matches {}, but is left out: a node has at most {MAX_PORTS} ports",
                    glob.name()
                );
                continue;
            }
            let mut port = glob.clone();
            port.name = Spanned::new(glob.name.span(), name);
            ports.push(port);
        }
        Self { ports, globs, ..self.clone() }
    }

    /// Gives each port the slot that it had before. `slots` has the name of each slot's last port.
    pub fn assign_slots(&mut self, slots: &mut Vec<String>) {
        let names: Vec<String> = self.ports().iter().map(|port| port.name().to_owned()).collect();
        for name in &names {
            if slots.contains(name) {
                continue;
            }
            // A slot is reused as late as possible, because counters and routes added by command
            // stay with it.
            match slots.iter().position(|old| !names.contains(old)) {
                Some(free) if slots.len() == MAX_PORTS => slots[free].clone_from(name),
                _ => slots.push(name.clone()),
            }
        }
        self.slots.clone_from(slots);
    }

    /// The ports and the globs. A node may be a router even if its globs match nothing.
    pub fn ports_and_globs(&self) -> Vec<Port> {
        [self.ports(), self.globs.clone()].concat()
    }

    /// The ports in the configuration, with the globs, whether or not those match anything.
    pub(super) fn written_ports(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter().chain(&self.globs)
    }
}
