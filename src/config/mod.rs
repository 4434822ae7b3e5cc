//! The configuration: a TOML file, flags, or both. `docs/configuration.md` describes each key.

mod daemon;
mod fault;
mod globs;
mod http;
mod keys;
mod keywords;
mod loadng;
mod log;
mod mesh;
mod ospf;
mod port;
mod protocol;
#[cfg(test)]
mod reference;
mod ripng;
mod routing;
mod values;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use toml::Spanned;

use crate::cli::RunFlags;
use crate::text;
use daemon::{Control, Dataplane, Restart};
use fault::Fault;
pub use http::Http;
pub use keys::{Files, Keys};
pub use keywords::{Engine, Flood, Role, RouteType, parse_keyword};
pub use log::{Level, Log, LogFormat, LogSource};
use mesh::Mesh;
pub use port::Port;
use protocol::Configure;
pub use protocol::DeriveId;
pub use routing::{Ra, Route, Routing};
pub use values::{Address, Id, Number, PortName, Prefix, Rule, Station, Time};

const MAX_FILE_BYTES: u64 = 16 << 20;

control::with_protocols!(($($name:ident $module:ident $rest:tt,)*) => {
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    pub struct Config {
        pub node_id: Option<Id>,
        router_id: Option<ospf::Dotted>,
        pub control: Control,
        pub log: Log,
        pub restart: Restart,
        pub dataplane: Dataplane,
        pub mesh: Mesh,
        pub routing: Routing,
        pub http: Option<Http>,
        $(
            #[serde(skip_serializing_if = "is_default")]
            $module: $module::Table,
        )*
        #[serde(rename = "port")]
        ports: Vec<Port>,
        #[serde(rename = "route", skip_serializing_if = "Vec::is_empty")]
        pub routes: Vec<Spanned<Route>>,

        /// The globs that have been expanded into `ports`.
        #[serde(skip)]
        globs: Vec<Port>,
        /// The name of the port in each slot. If this is empty, the ports take the slots in order.
        #[serde(skip)]
        slots: Vec<String>,
    }
});

fn is_default<T: Default + PartialEq>(table: &T) -> bool {
    *table == T::default()
}

impl Config {
    /// Reads a file that is a whole configuration.
    pub fn read(path: &Path) -> Result<Self> {
        let config = Self::read_part(path)?;
        ensure!(
            !config.ports.is_empty(),
            "{}: there is no [[port]], so there is nothing to do",
            path.display()
        );
        Ok(config)
    }

    fn read_part(path: &Path) -> Result<Self> {
        let text = text::read(path, MAX_FILE_BYTES)?;
        let mut config = Self::parse(&text).map_err(|fault| fault.explain(path, &text))?;
        let folder = std::path::absolute(path)?.with_file_name("");
        let make_absolute = |key_file: &mut PathBuf| *key_file = folder.join(&key_file);
        config.mesh.key_file.iter_mut().for_each(make_absolute);
        config.for_protocol_key_files(make_absolute);
        Ok(config)
    }

    fn parse(text: &str) -> Result<Self, Fault> {
        let config: Self = toml::from_str(text)?;
        config.validate()?;
        Ok(config)
    }

    pub fn from_flags(flags: &RunFlags) -> Result<Self> {
        let mut config =
            flags.config.as_deref().map(Self::read_part).transpose()?.unwrap_or_default();
        config.node_id = flags.node_id.or(config.node_id);
        config.dataplane.engine = flags.engine.unwrap_or(config.dataplane.engine);
        config.log.level = flags.log_level.unwrap_or(config.log.level);
        config.log.format = flags.log_format.unwrap_or(config.log.format);
        let key_file = flags.key_file.as_deref().map(std::path::absolute).transpose()?;
        config.mesh.key_file = key_file.or(config.mesh.key_file);
        for (names, role) in
            [(&flags.ports, Role::Auto), (&flags.core, Role::Core), (&flags.access, Role::Access)]
        {
            config.ports.extend(names.iter().map(|name| Port::new(name.clone(), role)));
        }
        config.validate().map_err(|fault| anyhow!(fault.cause))?;
        ensure!(
            !config.ports.is_empty(),
            "there are no ports: name some, as in `rbridge run eth0 eth1`, or give --config FILE"
        );
        Ok(config)
    }

    /// The ports, with their defaults filled in. The far end of the mesh interface is the last.
    pub fn ports(&self) -> Vec<Port> {
        // If any port is marked as trusted, the others are untrusted by default.
        let none_is_marked = self.written_ports().all(|port| port.trusted != Some(true));
        let trusted = self.mesh.trusted.unwrap_or(none_is_marked);
        let mut ports = self.ports.clone();
        ports.extend(self.mesh.interface.as_ref().map(|name| {
            let mut far_end = Port::new(name.get_ref().far_end(), Role::Access);
            far_end.trusted = Some(true);
            far_end
        }));
        for (index, port) in ports.iter_mut().enumerate() {
            port.slot = self.slots.iter().position(|name| name == port.name()).unwrap_or(index);
            port.complete(&self.mesh, trusted);
        }
        ports
    }

    /// Reads every key file. Returns the errors and the warnings.
    pub fn check_keys(&self) -> (Vec<anyhow::Error>, BTreeSet<String>) {
        let mut files = Files::default();
        let mut results = vec![self.mesh_keys(&mut files).map(drop)];
        results.extend(self.read_protocol_keys(&mut files));
        (results.into_iter().filter_map(Result::err).collect(), files.warnings)
    }

    pub fn is_router(&self) -> bool {
        self.written_ports().any(|port| port.role == Role::Routed)
    }

    /// Checks the rules that span several values.
    fn validate(&self) -> Result<(), Fault> {
        self.validate_mesh()?;
        self.validate_ports()?;
        self.validate_protocols()?;
        self.validate_routes()
    }

    pub fn to_toml(&self) -> Result<String> {
        let derived =
            if self.node_id.is_none() { "# node_id is derived from a MAC address\n\n" } else { "" };
        let ports = self.ports().into_iter().take(self.ports.len()).collect();
        let mut shown = Self { ports, ..self.clone() };
        shown.dataplane.zero_copy.get_or_insert(self.dataplane.engine == Engine::AfXdp);
        Ok(derived.to_owned() + &toml::to_string(&shown)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PORT: &str = "[[port]]\nname = \"eth0\"\nrole = \"core\"\n";

    const ROUTED: &str = "[[port]]\nname = \"eth3\"\nrole = \"routed\"\n";
    const ROUTE: &str = "[[route]]\nprefix = \"FD00::1/8\"\n";

    fn parse(text: &str) -> Result<Config, String> {
        Config::parse(text).map_err(|fault| fault.explain(Path::new("f"), text).to_string())
    }

    #[test]
    fn what_check_prints_reads_back_the_same() {
        let text = format!(
            "node_id = 9\nrouter_id = \"10.0.0.1\"\nospf.area = [{{ id = \"0.0.0.1\", type = \"nssa\" }}]\n[mesh]\nageing = \"2500ms\"\nflood = \"ALL\"\n{PORT}{ROUTED}ra = {{}}\nospf = {{ area = 1, key_file = \"k\", key_algorithm = \"hmac-sha384\" }}\nmld.static_joins = [\"ff05::1\", {{ group = \"ff3e::1\", sources = [\"fd00::1\"] }}]\n{ROUTE}via = \"fd00::1\""
        );
        let mut config = parse(&text).unwrap();
        assert_eq!((config.mesh.ageing.0.as_millis(), config.mesh.flood), (2500, Flood::All));
        let again = parse(&config.to_toml().unwrap()).unwrap();
        config.dataplane.zero_copy = Some(false);
        assert_eq!(
            Config { ports: again.ports(), ..again },
            Config { ports: config.ports(), ..config }
        );
    }

    #[test]
    fn trusting_one_port_distrusts_the_others_but_not_the_host() {
        let trust = |mesh: &str, first: &str| {
            let text = format!(
                "mesh = {{ interface = \"m\"{mesh} }}\nport = [{{ name = \"a\"{first} }}, {{ name = \"b\" }}]"
            );
            parse(&text).unwrap().ports().iter().map(|it| it.trusted.unwrap()).collect::<Vec<_>>()
        };
        assert_eq!(trust("", ""), [true, true, true]);
        assert_eq!(trust("", ", trusted = true"), [true, false, true]);
        assert_eq!(trust("", ", trusted = false"), [false, true, true]);
        assert_eq!(trust(", trusted = false", ""), [false, false, true]);
    }

    #[test]
    fn durations_take_units() {
        for value in ["120", "120.0", "\"120\"", "\"120 s\"", "\"2M\"", "\"120000ms\""] {
            assert_eq!(
                parse(&format!("mesh.ageing = {value}")).unwrap().mesh.ageing.0.as_secs(),
                120
            );
        }
    }

    #[test]
    fn an_error_names_its_line_and_cause() {
        let cases = [
            ("\nnode_id = 0", "line 2, column 11: a node ID is a number from 1 to 1048559"),
            ("nodeid = 1", "line 1, column 1: unknown key `nodeid`: did you mean `node_id`?"),
            ("[mesh]\nAging = 9", "line 2, column 1: unknown key `Aging`: did you mean `ageing`?"),
            ("control.x = 1", "unknown key `x`: the keys here are group"),
            ("[[port]]\nname = \"eth[\"", "\"eth[\" is no glob"),
            ("[mesh]\nageing = \"soon\"", "line 2, column 10: \"soon\" is no duration"),
            ("[mesh]\nageing = nan", "line 2, column 10: nan is not from 2 to 86400 seconds"),
            ("[mesh]\nflood_rate = -1", "line 2, column 14: -1 is not from 1 to"),
            ("[dataplane]\nengine = \"dpdk\"", "\"dpdk\" is not one of \"xdp\", \"af-xdp\""),
            ("[[port]]\nrole = \"core\"", "line 1, column 1: missing field `name`"),
            (&format!("{PORT}trusted = true"), "port eth0: trusted needs the role \"access\" or"),
            (&format!("{PORT}cost = 0"), "line 4, column 8: 0 is not from 1 to 65535"),
            (&format!("{PORT}mtu = 65536"), "line 4, column 7: 65536 is not from 68 to 65535"),
            (&format!("{PORT}mtu = 575"), "mtu is 575, and a port that faces Rbridges needs 576"),
            (&format!("{ROUTED}mtu = 1279"), "mtu is 1279, and a port that routes IPv6 needs 1280"),
            ("[[port]]\nname = \"a b\"", "line 2, column 8: \"a b\" is no interface name"),
            (&format!("{PORT}ra = {{}}"), "line 2, column 8: port eth0: ra needs the role"),
            (&format!("{ROUTED}ra.lifetime = 60"), "ra.lifetime must be 0 or at least ra.interval"),
            (
                &format!("{PORT}{ROUTE}"),
                "line 4, column 1: route fd00::/8: this node has no routed port",
            ),
            (
                &format!("{ROUTED}{ROUTE}via = \"fe80::1\""),
                "fe80::1 is link-local, so the route needs a port",
            ),
            (
                &format!("{ROUTED}{ROUTE}port = \"eth1\""),
                "eth1 is not a routed port; those are eth3",
            ),
            (
                &format!("{ROUTED}{ROUTE}via = \"10.0.0.1\""),
                "line 6, column 7: \"10.0.0.1\" is no IPv6 address",
            ),
            (
                &format!("{ROUTED}{ROUTE}port = \"eth3\"\n{ROUTE}type = \"blackhole\""),
                "line 7, column 1: route fd00::/8: the prefix has",
            ),
            (&format!("mesh.interface = \"eth0\"\n{PORT}"), "eth0 is the mesh interface"),
            (&format!("{PORT}mld = {{}}"), "port eth0: mld needs the role"),
            (
                &format!("{ROUTED}mld.query_response_interval = 200"),
                "must be shorter than query_interval",
            ),
            (&format!("{ROUTED}mld.static_joins = [\"ff3e::1\"]"), "must name its sources"),
            (
                &format!("{ROUTED}mld.static_joins = [\"ff3e:1\"]"),
                "a static join is a group's address",
            ),
            ("mesh.mld.upstream = true", "mld.upstream and mld.boundary need the role"),
            (&format!("{PORT}ospf = {{}}"), "port eth0: ospf needs the role"),
            (&format!("{ROUTED}ospf.area = \"1.2\""), "line 4, column 13: \"1.2\" is no ID"),
            (&format!("{ROUTED}ospf.dead_interval = 10"), "longer than hello_interval"),
            (&format!("{ROUTED}ospf.hello_interval = 1.5"), "whole seconds"),
            (&format!("{ROUTED}ospf.key_id = 2"), "need a key_file"),
            ("ospf = true", "invalid type: boolean `true`, expected struct Ospf"),
            ("router_id = 0", "router_id cannot be 0.0.0.0"),
            ("ospf.max_lsas = 9", "no port has `ospf = {}`"),
            (&format!("ospf.area = [{{ id = 1 }}]\n{ROUTED}ospf = {{}}"), "0.0.0.1 has no port"),
            (
                &format!("ospf.area = [{{ id = 0, type = \"stub\" }}]\n{ROUTED}ospf = {{}}"),
                "is the backbone",
            ),
            (
                &format!(
                    "ospf.virtual_link = [{{ area = 0, router_id = 2 }}]\n{ROUTED}ospf = {{}}"
                ),
                "can only cross a normal area",
            ),
            (
                &format!("ospf.redistribute = [{{ from = \"ospf\" }}]\n{ROUTED}ospf = {{}}"),
                "its own routes",
            ),
            (&PORT.repeat(2), "line 5, column 8: port eth0 is given twice"),
        ];
        for (text, expected) in cases {
            let error = parse(text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
