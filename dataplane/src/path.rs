//! Which engine serves a port, and why.

use bpf::Mode;
use fib::{Interface, PortFlags};

use crate::drivers;

/// Who forwards known unicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Xdp,
    /// The workers forward everything.
    AfXdp,
}

/// How frames enter and leave a port at this moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub mode: Mode,
    pub queues: usize,
    pub zero_copy: bool,
    /// Above this it must be opened again, in another way.
    pub max_mtu: u16,
    /// What the port can do, for its entry in the FIB.
    pub flags: PortFlags,
    /// Why it is slower than it could be.
    pub notes: Vec<String>,
}

/// What was found out when a port was opened.
pub(crate) struct Findings {
    pub mode: Mode,
    /// Why the driver refused the program.
    pub refusal: Option<String>,
    pub queues: usize,
    /// Those that there were no buffers for.
    pub unbound: usize,
    pub zero_copy: bool,
    pub is_virtual: bool,
    pub driver: String,
    /// As configured.
    pub redirect: Option<bool>,
}

impl Path {
    pub(crate) fn choose(engine: Engine, found: &Findings, interface: &Interface) -> Self {
        let is_veth = interface.kind.as_deref() == Some("veth");
        let native = found.mode == Mode::Native;
        // Generic XDP sees a virtual port's packets before segmentation, and cannot tell.
        let offloaded = found.is_virtual && !native;
        let (redirect, redirect_large) = match interface.xdp_features {
            Some(features) => (features.redirect, features.redirect_large),
            None => (native && drivers::takes_redirects(&found.driver), false),
        };
        let redirect = found.redirect.unwrap_or(redirect);

        let mut notes = Vec::new();
        if let Some(refusal) = &found.refusal {
            notes.push(format!("native XDP was refused ({refusal}), so generic mode is used"));
        }
        if found.unbound > 0 {
            notes.push("there are no AF_XDP buffers left for it, so the workers use its slower packet socket until a restart".into());
        }
        if engine == Engine::AfXdp {
            notes.push("the engine is af-xdp".into());
        } else if found.redirect == Some(false) {
            notes.push("XDP redirects to it are turned off".into());
        } else if !redirect && interface.xdp_features.is_none() {
            notes.push("this kernel does not say if it takes XDP redirects: set redirect = true if it does".into());
        } else if !redirect && is_veth {
            notes
                .push("takes no XDP redirect until its veth peer has GRO or an XDP program".into());
        } else if !redirect {
            notes.push("the driver takes no XDP redirect".into());
        }
        let xdp = engine == Engine::Xdp;
        let flags = PortFlags::default()
            .with(PortFlags::VIRTUAL, found.is_virtual)
            .with(PortFlags::OFFLOADED, offloaded)
            // A veth loses what XDP sends back, just as it loses a redirect.
            .with(PortFlags::ECHO, redirect || !(is_veth && native))
            .with(PortFlags::SHORTCUTS, xdp && !offloaded)
            .with(PortFlags::REDIRECT, xdp && redirect)
            .with(PortFlags::REDIRECT_LARGE, xdp && redirect_large);
        let max_mtu = match (found.zero_copy, native) {
            (true, _) => drivers::zero_copy_mtu(&found.driver),
            (_, true) => drivers::native_mtu(&found.driver),
            _ => u16::MAX,
        };
        Self {
            mode: found.mode,
            queues: found.queues,
            zero_copy: found.zero_copy,
            max_mtu,
            flags,
            notes,
        }
    }

    /// The engine that forwards known unicast which arrives on the port.
    pub fn receive(&self) -> Engine {
        if self.flags.has(PortFlags::SHORTCUTS) { Engine::Xdp } else { Engine::AfXdp }
    }

    /// The engine that sends it out of the port.
    pub fn transmit(&self) -> Engine {
        if self.flags.has(PortFlags::REDIRECT) { Engine::Xdp } else { Engine::AfXdp }
    }
}
