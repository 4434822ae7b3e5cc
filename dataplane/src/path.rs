//! Which engine serves a port, which way its frames leave, and why.

use bpf::Mode;
use fib::{Interface, PortFlags, Role};

use crate::drivers;

/// Who forwards known unicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Xdp,
    /// The workers forward everything.
    AfXdp,
}

/// Why a port's frames leave through the kernel's transmit queue, and not by an XDP redirect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum QueueReason {
    /// A redirect would skip this kind of qdisc.
    Shaper(String),
    Radio,
    /// The configuration says `redirect = false`.
    Configured,
    NoRedirect,
}

/// How frames enter and leave a port at this moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    role: Role,
    pub mode: Mode,
    pub queues: usize,
    pub zero_copy: bool,
    /// Above this it must be opened again, in another way.
    pub max_mtu: u16,
    /// What the port can do, for its entry in the FIB.
    pub flags: PortFlags,
    /// `None` if its frames go straight to the driver.
    pub queue: Option<QueueReason>,
    /// Why it is slower than it could be.
    pub notes: Vec<String>,
}

/// What was found out when a port was opened.
pub(crate) struct Findings {
    pub role: Role,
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
        let native = found.mode == Mode::Native;
        // Generic XDP sees a virtual port's packets before segmentation, and cannot tell.
        let offloaded = found.is_virtual && !native;
        let (redirect, redirect_large) = match interface.xdp_features {
            Some(features) => (features.redirect, features.redirect_large),
            None => (native && drivers::takes_redirects(&found.driver), false),
        };
        let redirect = found.redirect.unwrap_or(redirect);
        let xdp = engine == Engine::Xdp;
        // A veth without a qdisc has no queue and reads no offsets, and AF_XDP is twice as fast there.
        let is_bare_veth = is_veth(interface) && !interface.has_qdisc;
        let queue = match &interface.shaper {
            Some(kind) => Some(QueueReason::Shaper(kind.clone())),
            None if interface.is_radio => Some(QueueReason::Radio),
            None if redirect => None,
            None if found.redirect.is_some() => Some(QueueReason::Configured),
            None if is_bare_veth && !xdp => None,
            None => Some(QueueReason::NoRedirect),
        };
        // An echo must skip a shaper, or congestion would look like loss. A veth loses what native
        // XDP sends back, just as it loses a redirect, but tc can reach a peer in another namespace.
        let echoes_directly = match interface.shaper {
            Some(_) => redirect || !(is_veth(interface) && native),
            None => redirect && !interface.is_radio,
        };
        let echoes_to_peer = !echoes_directly
            && interface.shaper.is_some()
            && is_veth(interface)
            && interface.is_linked_elsewhere;

        let mut notes = Vec::new();
        if let Some(refusal) = &found.refusal {
            notes.push(format!("native XDP was refused ({refusal}), so generic mode is used"));
        }
        if found.unbound > 0 {
            notes.push("there are no AF_XDP buffers left for it, so the workers use its slower packet socket until a restart".into());
        }
        if engine == Engine::AfXdp {
            notes.push("the engine is af-xdp".into());
        }
        notes.extend(queue.iter().map(|reason| {
            format!("frames leave through the kernel's queue, as {}", reason.explain(interface))
        }));
        let flags = PortFlags::default()
            .with(PortFlags::VIRTUAL, found.is_virtual)
            .with(PortFlags::OFFLOADED, offloaded)
            .with(PortFlags::ECHO, echoes_directly)
            .with(PortFlags::ECHO_TO_PEER, echoes_to_peer)
            .with(PortFlags::SHORTCUTS, xdp)
            .with(PortFlags::QUEUE, queue.is_some() && !(is_bare_veth && xdp))
            .with(PortFlags::REDIRECT, xdp && queue.is_none())
            .with(PortFlags::REDIRECT_LARGE, xdp && redirect_large);
        let max_mtu = match (found.zero_copy, native) {
            (true, _) => drivers::zero_copy_mtu(&found.driver),
            (_, true) => drivers::native_mtu(&found.driver),
            _ => u16::MAX,
        };
        Self {
            role: found.role,
            mode: found.mode,
            queues: found.queues,
            zero_copy: found.zero_copy,
            max_mtu,
            flags,
            queue,
            notes,
        }
    }

    /// Whether XDP forwards the tunnelled frames that arrive on the port.
    pub fn switches_in_xdp(&self) -> bool {
        self.flags.has(PortFlags::SHORTCUTS)
    }

    /// The engine that forwards known unicast which arrives on the port.
    pub fn receive(&self) -> Engine {
        let needs_workers = self.flags.has(PortFlags::OFFLOADED) && self.role != Role::Core;
        if self.switches_in_xdp() && !needs_workers { Engine::Xdp } else { Engine::AfXdp }
    }

    /// The engine that sends it out of the port.
    pub fn transmit(&self) -> Engine {
        let can_queue = self.switches_in_xdp() && self.flags.has(PortFlags::TC_INGRESS);
        if self.flags.has(PortFlags::REDIRECT) || can_queue { Engine::Xdp } else { Engine::AfXdp }
    }
}

impl QueueReason {
    fn explain(&self, interface: &Interface) -> String {
        match self {
            Self::Shaper(kind) => return format!("it has a shaper ({kind})"),
            Self::Radio => "it is a radio",
            Self::Configured => "XDP redirects to it are turned off",
            Self::NoRedirect if interface.xdp_features.is_none() => {
                "this kernel does not say if it takes XDP redirects: set redirect = true if it does"
            }
            Self::NoRedirect if is_veth(interface) => {
                "it takes no XDP redirect until its veth peer has GRO or an XDP program"
            }
            Self::NoRedirect => "the driver takes no XDP redirect",
        }
        .into()
    }
}

fn is_veth(interface: &Interface) -> bool {
    interface.kind.as_deref() == Some("veth")
}
