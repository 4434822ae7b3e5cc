//! A `[[port]]` table.

mod mld;

use control::mld::AccessSettings;
use control::router::{Multicast, Source};
use control::wmrp::PortSettings;
use fib::PortId;
use fib::layout::MAX_PORTS;
use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::mesh::{FloodRate, Mesh};
use super::{Config, Fault, Number, PortName, Ra, Role, ospf};
pub use mld::Mld;

control::with_protocols!(($($name:ident $module:ident $rest:tt,)*) => {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Port {
        pub(super) name: Spanned<PortName>,
        #[serde(default)]
        pub role: Role,
        pub redirect: Option<bool>,
        mtu: Option<Number<68, 65_535>>,
        cost: Option<Number<1, 65_535>>,
        max_terminals: Option<Number<1, 1_000_000>>,
        max_bindings: Option<Number<1, 1_000_000>>,
        pub flood_rate: Option<FloodRate>,
        pub trusted: Option<bool>,
        pub ra: Option<Ra>,
        mld: Option<Mld>,
        $(pub $module: Option<super::$module::Interface>,)*
        #[serde(skip)]
        pub(super) slot: usize,
    }

    impl Port {
        pub(super) fn new(name: PortName, role: Role) -> Self {
            Self {
                name: Spanned::new(0..0, name),
                role,
                redirect: None,
                mtu: None,
                cost: None,
                max_terminals: None,
                max_bindings: None,
                flood_rate: None,
                trusted: None,
                ra: None,
                mld: None,
                $($module: None,)*
                slot: 0,
            }
        }

        /// Whether the port has a table for this routing protocol.
        pub fn runs(&self, protocol: Source) -> bool {
            false $(|| protocol == Source::$name && self.$module.is_some())*
        }
    }
});

impl Port {
    /// The port's slot in the FIB. Only a port from [`Config::ports`] has one.
    pub fn id(&self) -> PortId {
        PortId::new(self.slot)
    }

    pub fn name(&self) -> &str {
        self.name.get_ref().as_str()
    }

    pub(super) fn is_glob(&self) -> bool {
        self.name.get_ref().is_glob()
    }

    /// The MTU that the daemon is to set. With `None`, the daemon decides.
    pub fn mtu(&self) -> Option<u16> {
        self.mtu.map(|it| it.0 as u16)
    }

    pub fn mesh_settings(&self) -> PortSettings {
        let default = PortSettings::DEFAULT;
        PortSettings {
            cost: self.cost.map(|it| it.0 as u16),
            max_terminals: self.max_terminals.map_or(default.max_terminals, |it| it.0 as usize),
            max_bindings: self.max_bindings.map_or(default.max_bindings, |it| it.0 as usize),
        }
    }

    /// The multicast settings of a routed port that has MLD.
    pub fn multicast(&self) -> Option<Multicast> {
        self.mld.as_ref().filter(|_| self.role == Role::Routed)?.for_routed_port().ok()?
    }

    /// The multicast settings of a port that faces terminals, unless it has the defaults.
    pub fn mesh_multicast(&self) -> Option<AccessSettings> {
        self.mld.as_ref().filter(|_| self.role != Role::Routed)?.for_access_port().ok()
    }

    /// Fills in the defaults of the keys that apply to the port's role.
    pub(super) fn complete(&mut self, mesh: &Mesh, trusted: bool) {
        let role = fib::Role::from(self.role);
        let settings = self.mesh_settings();
        self.ospf.iter_mut().for_each(ospf::Interface::complete);
        if role.faces_terminals() {
            self.max_terminals = Some(Number(settings.max_terminals as u32));
            self.max_bindings = Some(Number(settings.max_bindings as u32));
            self.flood_rate.get_or_insert(mesh.flood_rate);
            self.mld = self.mld.take().or_else(|| mesh.mld.clone());
            self.trusted.get_or_insert(trusted);
        }
    }

    /// Checks the port's keys, and refuses a key that does not apply to the port's role.
    fn validate(&self) -> Result<(), String> {
        let role = fib::Role::from(self.role);
        let core = (role.faces_rbridges(), "\"core\" or \"auto\"");
        let access = (role.faces_terminals(), "\"access\" or \"auto\"");
        let routed = (self.role == Role::Routed, "\"routed\"");
        let not_core = (self.role != Role::Core, "\"routed\", \"access\" or \"auto\"");
        let keys = [
            ("cost", self.cost.is_some(), core),
            ("max_terminals", self.max_terminals.is_some(), access),
            ("max_bindings", self.max_bindings.is_some(), access),
            ("flood_rate", self.flood_rate.is_some(), access),
            ("trusted", self.trusted.is_some(), access),
            ("mld", self.mld.is_some(), not_core),
            ("ra", self.ra.is_some(), routed),
        ];
        let protocols = Source::PROTOCOLS.iter().map(|it| (it.name(), self.runs(*it), routed));
        if let Some((key, _, (_, roles))) =
            keys.into_iter().chain(protocols).find(|(_, given, (applies, _))| *given && !applies)
        {
            return Err(format!("{key} needs the role {roles}"));
        }
        self.validate_mtu()?;
        self.ra.as_ref().map(Ra::settings).transpose()?;
        self.ospf.as_ref().map(ospf::Interface::validate).transpose()?;
        match &self.mld {
            Some(mld) if self.role == Role::Routed => mld.for_routed_port().map(drop),
            Some(mld) => mld.for_access_port().map(drop),
            None => Ok(()),
        }
    }

    fn validate_mtu(&self) -> Result<(), String> {
        let (least, user) = match self.role {
            Role::Core | Role::Auto => (wire::wmrp::MIN_MTU, "a port that faces Rbridges"),
            Role::Routed => (wire::ip::IPV6_MIN_MTU, "a port that routes IPv6"),
            Role::Access => return Ok(()),
        };
        match self.mtu() {
            Some(mtu) if mtu < least => Err(format!("mtu is {mtu}, and {user} needs {least}")),
            _ => Ok(()),
        }
    }
}

impl Config {
    pub(super) fn validate_ports(&self) -> Result<(), Fault> {
        let ports = self.ports();
        let mut upstreams =
            ports.iter().filter(|port| port.multicast().is_some_and(|it| it.upstream));
        if let Some(port) =
            upstreams.clone().find(|port| port.is_glob()).or_else(|| upstreams.nth(1))
        {
            return Err(Fault::at(&port.name, "only one port can have mld.upstream".into()));
        }
        for (index, port) in ports.iter().enumerate() {
            let name = port.name();
            let cause = if index == MAX_PORTS {
                format!("a node has at most {MAX_PORTS} ports")
            } else if ports[..index].iter().any(|earlier| earlier.name() == name) {
                format!("port {name} is given twice")
            } else if port.role != Role::Routed && self.mesh.interface.as_ref() == Some(&port.name)
            {
                format!("{name} is the mesh interface, so its role can only be \"routed\"")
            } else {
                port.validate().map_err(|cause| Fault::in_port(port, cause))?;
                continue;
            };
            return Err(Fault::at(&port.name, cause));
        }
        Ok(())
    }
}
