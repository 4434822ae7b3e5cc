//! The products that are compared, and how a node of each is set up.

use clap::ValueEnum;
use lab::Host;

use crate::air::{Program, Radio};
use crate::support::*;

/// Room for batman-adv's header, so that it need not fragment.
const BATMAN_MTU: u16 = 1532;
/// The interval of originator messages and of ELP in the fast set-ups. The defaults are 1000 and 500 ms.
const FAST_INTERVAL_MS: u16 = 100;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Product {
    Rbridge,
    Iv,
    V,
    IvFast,
    VFast,
}

impl Product {
    pub fn title(self) -> &'static str {
        match self {
            Self::Rbridge => "rbridge",
            Self::Iv => "BATMAN_IV",
            Self::V => "BATMAN_V",
            Self::IvFast => "BATMAN_IV, fast",
            Self::VFast => "BATMAN_V, fast",
        }
    }

    /// The commands that make a batman-adv node, with the bridge `br0` for its terminals.
    fn batman_script(self, core: &[&str], access: &[&str]) -> String {
        let is_v = matches!(self, Self::V | Self::VFast);
        let is_fast = matches!(self, Self::IvFast | Self::VFast);
        let algorithm = if is_v { "BATMAN_V" } else { "BATMAN_IV" };
        let mut script = format!(
            "ip link add bat0 type batadv ra {algorithm}
            batctl bridge_loop_avoidance 0
            ip link add br0 up type bridge\n"
        );
        if is_fast {
            script += &format!("batctl orig_interval {FAST_INTERVAL_MS}; batctl aggregation 0\n");
        }
        for port in core {
            script += &format!("ip link set dev {port} mtu {BATMAN_MTU} master bat0\n");
            if is_fast && is_v {
                script += &format!("batctl hardif {port} elp_interval {FAST_INTERVAL_MS}\n");
            }
        }
        for port in access.iter().chain(&["bat0"]) {
            script += &format!("ip link set dev {port} master br0 up\n");
        }
        script
    }
}

/// The nodes of one product in one scene.
pub struct Mesh<'a> {
    pub product: Product,
    binary: &'a str,
    daemons: Vec<Daemon>,
}

impl<'a> Mesh<'a> {
    pub fn new(product: Product, binary: &'a str) -> Self {
        Self { product, binary, daemons: Vec::new() }
    }

    /// Makes a host a node. rbridge is given only the ports' names, and not what they face.
    pub fn add_node(&mut self, net: &Net, host: &Host, core: &[&str], access: &[&str]) {
        if self.product == Product::Rbridge {
            let daemon =
                net.launch_binary(self.binary, host, "", &[core, access].concat().join(" "));
            daemon.wait_until_ready();
            self.daemons.push(daemon);
        } else {
            shell(host, &self.product.batman_script(core, access)).unwrap();
        }
    }

    /// Makes a host a node, whose radio is an access point for terminals.
    pub fn add_access_point(
        &mut self,
        net: &Net,
        radio: &Radio,
        channel: u8,
        core: &str,
    ) -> Program {
        if self.product == Product::Rbridge {
            self.add_node(net, &radio.host, &[core], &[&radio.port]);
            radio.start_access_point(channel, "")
        } else {
            self.add_node(net, &radio.host, &[core], &[]);
            radio.start_access_point(channel, "bridge=br0")
        }
    }
}
