//! Which engine serves a port, which way its frames leave, and why.

use std::io;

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
    /// The workers forward everything, and a bond cannot choose a member for the frames of AF_XDP.
    Members,
    /// The kernel has refused redirects to the port, with this error number.
    Refused(i32),
    /// The device has dropped every frame that went straight to its driver.
    Dropped,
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
    /// Other devices received for it when it was opened, so the workers use packet sockets.
    pub has_members: bool,
    /// Its driver refuses redirects from CPUs whose number is not below its number of queues.
    pub needs_a_queue_for_each_cpu: bool,
    /// It must be opened again, to start or to stop using zero-copy.
    pub has_wrong_copy_mode: bool,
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
    /// There were no buffers for these.
    pub queues_without_socket: usize,
    pub has_members: bool,
    /// Its XDP mode and its MTU allow zero-copy.
    pub can_zero_copy: bool,
    /// Its driver is said to have zero-copy.
    pub has_zero_copy: bool,
    pub configured_zero_copy: Option<bool>,
    pub tried_zero_copy: bool,
    pub zero_copy: bool,
    pub is_virtual: bool,
    /// By its driver's name, or by those of its members.
    pub is_known_to_take_redirects: bool,
    pub truncates_large_redirects: bool,
    pub needs_a_queue_for_each_cpu: bool,
    /// The highest MTU at which native XDP works.
    pub native_mtu: u16,
    pub driver: String,
    /// As configured.
    pub redirect: Option<bool>,
}

impl Findings {
    /// Zero-copy slows the frames that XDP forwards, and makes some drivers stall a queue at each bind.
    pub fn wants_zero_copy(&self, engine: Engine) -> bool {
        let by_default = engine == Engine::AfXdp && self.has_zero_copy;
        self.can_zero_copy && self.configured_zero_copy.unwrap_or(by_default)
    }
}

impl Path {
    /// `failure` is what has shown that the port's frames must not go straight to its driver.
    pub(crate) fn choose(
        engine: Engine,
        found: &Findings,
        interface: &Interface,
        failure: Option<QueueReason>,
    ) -> Self {
        let native = found.mode == Mode::Native;
        // Generic XDP sees a virtual port's packets before segmentation, and cannot tell. A tap
        // gives such packets to the program in every mode.
        let offloaded = found.is_virtual && !native || interface.has_vnet_header;
        let (redirect, redirect_large) = match interface.xdp_features {
            Some(features) => (features.redirect, features.redirect_large),
            None => (native && found.is_known_to_take_redirects, false),
        };
        let redirect = found.redirect.unwrap_or(redirect) && failure.is_none();
        let redirect_large = redirect_large && !found.truncates_large_redirects;
        let xdp = engine == Engine::Xdp;
        // A veth without a qdisc has no queue and reads no offsets, and AF_XDP is twice as fast there.
        let is_bare_veth = is_veth(interface) && !interface.has_qdisc;
        let queue = match &interface.shaper {
            Some(kind) => Some(QueueReason::Shaper(kind.clone())),
            None if interface.is_radio => Some(QueueReason::Radio),
            None if failure.is_some() => failure,
            None if redirect && found.has_members && !xdp => Some(QueueReason::Members),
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
        if found.queues_without_socket > 0 {
            notes.push("there are no AF_XDP buffers left for it, so the workers use its slower packet socket until a restart".into());
        }
        if interface.has_vnet_header && found.role != Role::Core {
            notes.push("a virtual machine may send offloaded packets here, so the workers receive its frames".into());
        }
        if engine == Engine::AfXdp {
            notes.push("the engine is af-xdp".into());
        }
        notes.extend(queue.iter().map(|reason| {
            format!(
                "frames leave through the kernel's queue, as {}",
                reason.explain(interface, native)
            )
        }));
        let flags = PortFlags::default()
            .with(PortFlags::VIRTUAL, found.is_virtual)
            .with(PortFlags::OFFLOADED, offloaded)
            .with(PortFlags::ECHO, echoes_directly)
            .with(PortFlags::ECHO_TO_PEER, echoes_to_peer)
            .with(PortFlags::SHORTCUTS, xdp)
            .with(PortFlags::QUEUE, queue.is_some() && !(is_bare_veth && xdp) || found.has_members)
            .with(PortFlags::REDIRECT, xdp && queue.is_none())
            .with(PortFlags::REDIRECT_LARGE, xdp && redirect_large);
        let max_mtu = match (found.zero_copy, native) {
            (true, _) => drivers::zero_copy_mtu(&found.driver),
            (_, true) => found.native_mtu,
            _ => u16::MAX,
        };
        Self {
            role: found.role,
            mode: found.mode,
            queues: found.queues,
            zero_copy: found.zero_copy,
            max_mtu,
            has_members: found.has_members,
            needs_a_queue_for_each_cpu: found.needs_a_queue_for_each_cpu,
            has_wrong_copy_mode: found.tried_zero_copy != found.wants_zero_copy(engine),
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
    fn explain(&self, interface: &Interface, is_native: bool) -> String {
        match self {
            Self::Shaper(kind) => return format!("it has a shaper ({kind})"),
            Self::Members => "AF_XDP does not suit a device that has members",
            Self::Radio => "it is a radio",
            Self::Configured => "XDP redirects to it are turned off",
            Self::Refused(error) => {
                let error = io::Error::from_raw_os_error(*error);
                return format!("XDP redirects to it were refused with \"{error}\"");
            }
            Self::Dropped => "the device dropped the frames that went straight to its driver",
            Self::NoRedirect if is_native && interface.xdp_features.is_none() => {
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
