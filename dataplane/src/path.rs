//! Which engine serves a port, which way its frames leave, and why.

use std::io;

use bpf::Mode;
use fib::{Interface, PortFlags, Role};

use crate::drivers::Quirks;

/// The engine that forwards known unicast.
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
    /// Above this MTU the port must be reopened in another mode.
    pub max_mtu: u16,
    /// The port had members, as a bond has, when it was opened, so the workers use packet sockets.
    pub has_members: bool,
    /// The driver refuses redirects from CPUs whose number is not below its number of queues.
    pub needs_a_queue_for_each_cpu: bool,
    /// The port must be reopened, to start or to stop using zero-copy.
    pub has_wrong_copy_mode: bool,
    /// What the port can do, for its entry in the FIB.
    pub flags: PortFlags,
    /// Why frames leave through the kernel's queue, or `None` if they go straight to the driver.
    pub queue: Option<QueueReason>,
    /// The reasons why the port is slower than it could be.
    pub notes: Vec<String>,
}

/// What was detected and configured when a port was opened.
pub(crate) struct PortInfo {
    pub role: Role,
    pub mode: Mode,
    /// Why native XDP was refused.
    pub refusal: Option<String>,
    pub queues: usize,
    /// The number of queues for which no AF_XDP buffers were left.
    pub queues_without_socket: usize,
    pub has_members: bool,
    pub is_virtual: bool,
    pub zero_copy: ZeroCopy,
    pub driver: Quirks,
    /// The configured `redirect`.
    pub redirect: Option<bool>,
}

/// A port's use of AF_XDP zero-copy.
pub(crate) struct ZeroCopy {
    /// What the configuration, the driver, the XDP mode or the MTU forces. With `None`, the engine decides.
    pub forced: Option<bool>,
    /// The highest MTU at which zero-copy works.
    pub max_mtu: u16,
    /// The sockets asked for zero-copy when they were bound.
    pub is_requested: bool,
    pub is_active: bool,
}

impl ZeroCopy {
    /// Zero-copy slows the frames that XDP forwards, and makes some drivers stall a queue at each bind.
    pub fn is_wanted(&self, engine: Engine) -> bool {
        self.forced.unwrap_or(engine == Engine::AfXdp)
    }
}

impl Path {
    /// `failure` says why redirects to the port have failed, if they have.
    pub(crate) fn choose(
        engine: Engine,
        info: &PortInfo,
        interface: &Interface,
        failure: Option<QueueReason>,
    ) -> Self {
        let native = info.mode == Mode::Native;
        // Generic XDP sees a virtual port's packets before segmentation, and cannot recognise them.
        // A tap gives such packets to the program in every mode.
        let offloaded = info.is_virtual && !native || interface.has_vnet_header;
        let (redirect, redirect_large) = match interface.xdp_features {
            Some(features) => (features.redirect, features.redirect_large),
            None => (native && info.driver.takes_redirects, false),
        };
        let redirect = info.redirect.unwrap_or(redirect) && failure.is_none();
        let redirect_large = redirect_large && !info.driver.truncates_large_redirects;
        let xdp = engine == Engine::Xdp;
        // A veth without a qdisc has no queue and reads no offsets, and AF_XDP is twice as fast there.
        let is_bare_veth = is_veth(interface) && !interface.has_qdisc;
        let queue = match &interface.shaper {
            Some(kind) => Some(QueueReason::Shaper(kind.clone())),
            None if interface.radio.is_some() => Some(QueueReason::Radio),
            None if failure.is_some() => failure,
            None if redirect && info.has_members && !xdp => Some(QueueReason::Members),
            None if redirect => None,
            None if info.redirect.is_some() => Some(QueueReason::Configured),
            None if is_bare_veth && !xdp => None,
            None => Some(QueueReason::NoRedirect),
        };
        // An echo must skip a shaper, or congestion would look like loss. A veth loses what native
        // XDP sends back, just as it loses a redirect, but tc can reach a peer in another namespace.
        let echoes_directly = match interface.shaper {
            Some(_) => redirect || !(is_veth(interface) && native),
            None => redirect && interface.radio.is_none(),
        };
        let echoes_to_peer = !echoes_directly
            && interface.shaper.is_some()
            && is_veth(interface)
            && interface.is_linked_elsewhere;

        let mut notes = Vec::new();
        if let Some(refusal) = &info.refusal {
            notes.push(format!("native XDP was refused ({refusal}), so generic mode is used"));
        }
        if info.queues_without_socket > 0 {
            notes.push("there are no AF_XDP buffers left for it, so the workers use its slower packet socket until a restart".into());
        }
        if interface.has_vnet_header && info.role != Role::Core {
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
            .with(PortFlags::VIRTUAL, info.is_virtual)
            .with(PortFlags::OFFLOADED, offloaded)
            .with(PortFlags::ECHO, echoes_directly)
            .with(PortFlags::ECHO_TO_PEER, echoes_to_peer)
            .with(PortFlags::SHORTCUTS, xdp)
            .with(PortFlags::QUEUE, queue.is_some() && !(is_bare_veth && xdp) || info.has_members)
            .with(PortFlags::REDIRECT, xdp && queue.is_none())
            .with(PortFlags::REDIRECT_LARGE, xdp && redirect_large);
        let max_mtu = match (info.zero_copy.is_active, native) {
            (true, _) => info.zero_copy.max_mtu,
            (_, true) => info.driver.native_mtu,
            _ => u16::MAX,
        };
        Self {
            role: info.role,
            mode: info.mode,
            queues: info.queues,
            zero_copy: info.zero_copy.is_active,
            max_mtu,
            has_members: info.has_members,
            needs_a_queue_for_each_cpu: info.driver.needs_a_queue_for_each_cpu,
            has_wrong_copy_mode: info.zero_copy.is_requested != info.zero_copy.is_wanted(engine),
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

    /// The engine that sends known unicast out of the port.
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
