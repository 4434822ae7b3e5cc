//! The configuration: a TOML file, flags, or both. `docs/configuration.md` describes each key.

mod values;

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use fib::layout::MAX_PORTS;
use serde::{Deserialize, Serialize};
use toml::Spanned;

use crate::cli::RunFlags;
use crate::text;
pub use values::{Engine, Flood, Id, PortName, Role};
use values::{Number, Time};

const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub node_id: Option<Id>,
    pub control: Control,
    pub dataplane: Dataplane,
    pub mesh: Mesh,
    #[serde(rename = "port")]
    pub ports: Vec<Port>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Control {
    pub group: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dataplane {
    pub engine: Engine,
    pub cpus: Vec<usize>,
}

impl Default for Dataplane {
    fn default() -> Self {
        Self { engine: Engine::Xdp, cpus: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mesh {
    pub ageing: Time<2, 86_400>,
    pub max_terminals: Number<1, 1_000_000>,
    pub flood: Flood,
    pub flood_rate: Number<1, 10_000_000>,
}

impl Default for Mesh {
    fn default() -> Self {
        Self {
            ageing: Time(Duration::from_secs(300)),
            max_terminals: Number(65_536),
            flood: Flood::Essential,
            flood_rate: Number(200),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Port {
    name: Spanned<PortName>,
    pub role: Role,
}

impl Port {
    pub fn name(&self) -> &str {
        self.name.get_ref().as_str()
    }
}

/// Something wrong, and where in the file it is.
struct Fault {
    span: Option<Range<usize>>,
    cause: String,
}

impl Fault {
    fn at<T>(value: &Spanned<T>, cause: String) -> Self {
        Self { span: Some(value.span()), cause }
    }

    fn explain(self, path: &Path, text: &str) -> anyhow::Error {
        let (path, cause) = (path.display(), self.cause);
        let Some(before) = self.span.and_then(|span| text.get(..span.start)) else {
            return anyhow!("{path}: {cause}");
        };
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let (line, column) =
            (before.matches('\n').count() + 1, before[start..].chars().count() + 1);
        let quoted: String = text[start..].chars().take_while(|&c| c != '\n').take(120).collect();
        anyhow!("{path}: line {line}, column {column}: {cause}\n    {}", quoted.trim())
    }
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
        Self::parse(&text).map_err(|fault| fault.explain(path, &text))
    }

    fn parse(text: &str) -> Result<Self, Fault> {
        let config: Self = toml::from_str(text)
            .map_err(|error| Fault { span: error.span(), cause: error.message().into() })?;
        config.validate()?;
        Ok(config)
    }

    pub fn from_flags(flags: &RunFlags) -> Result<Self> {
        if let Some(port) = flags.bare_ports.first() {
            bail!(
                "{port} needs a role: write --core {port} if it faces Rbridges, or --access {port} if terminals"
            );
        }
        let mut config =
            flags.config.as_deref().map(Self::read_part).transpose()?.unwrap_or_default();
        config.node_id = flags.node_id.or(config.node_id);
        config.dataplane.engine = flags.engine.unwrap_or(config.dataplane.engine);
        for (names, role) in [(&flags.core, Role::Core), (&flags.access, Role::Access)] {
            config.ports.extend(
                names.iter().map(|name| Port { name: Spanned::new(0..0, name.clone()), role }),
            );
        }
        config.validate().map_err(|fault| anyhow!(fault.cause))?;
        ensure!(
            !config.ports.is_empty(),
            "there are no ports: give --core PORT, --access PORT or --config FILE"
        );
        Ok(config)
    }

    /// The rules that span several values.
    fn validate(&self) -> Result<(), Fault> {
        for (index, port) in self.ports.iter().enumerate() {
            if index == MAX_PORTS {
                return Err(Fault::at(&port.name, format!("a node has at most {MAX_PORTS} ports")));
            }
            if self.ports[..index].iter().any(|earlier| earlier.name() == port.name()) {
                return Err(Fault::at(&port.name, format!("port {} is given twice", port.name())));
            }
        }
        Ok(())
    }

    pub fn to_toml(&self) -> Result<String> {
        let derived =
            if self.node_id.is_none() { "# node_id is derived from a MAC address\n\n" } else { "" };
        Ok(derived.to_owned() + &toml::to_string(self)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PORT: &str = "[[port]]\nname = \"eth0\"\nrole = \"core\"\n";

    fn parse(text: &str) -> Result<Config, String> {
        Config::parse(text).map_err(|fault| fault.explain(Path::new("f"), text).to_string())
    }

    #[test]
    fn what_check_prints_reads_back_the_same() {
        let text = format!("node_id = 9\n[mesh]\nageing = \"2500ms\"\nflood = \"ALL\"\n{PORT}");
        let config = parse(&text).unwrap();
        assert_eq!((config.mesh.ageing.0.as_millis(), config.mesh.flood), (2500, Flood::All));
        assert_eq!(parse(&config.to_toml().unwrap()).unwrap(), config);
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
            ("nodeid = 1", "line 1, column 1: unknown field `nodeid`"),
            ("[mesh]\nageing = \"soon\"", "line 2, column 10: \"soon\" is no duration"),
            ("[mesh]\nageing = nan", "line 2, column 10: nan is not from 2 to 86400 seconds"),
            ("[mesh]\nflood_rate = -1", "line 2, column 14: -1 is not from 1 to"),
            ("[dataplane]\nengine = \"dpdk\"", "\"dpdk\" is not one of \"xdp\", \"af-xdp\""),
            ("[[port]]\nname = \"eth0\"", "line 1, column 1: missing field `role`"),
            ("[[port]]\nname = \"a b\"", "line 2, column 8: \"a b\" is no interface name"),
            (&PORT.repeat(2), "line 5, column 8: port eth0 is given twice"),
        ];
        for (text, expected) in cases {
            let error = parse(text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
