//! Taking over an interface: the XDP program, a socket on every queue, and promiscuous mode.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bpf::{Attachment, MAX_QUEUES, Mode, Program, Variant};
use fib::{Interface, PortId, Role};
use wire::wmrp::MIN_MTU;

use crate::drivers::{self, Quirks};
use crate::path::{Engine, PortInfo, ZeroCopy};
use crate::sys::ethtool;
use crate::sys::packet::PacketSocket;
use crate::sys::umem::{Area, SocketId};
use crate::sys::xsk::{Handle, Xsk};
use crate::worker::PortSockets;

const BIND_TIMEOUT: Duration = Duration::from_secs(1);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);

/// What the configuration says of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub role: Role,
    /// Use zero-copy if the driver has it. With `None`, only the `af-xdp` engine uses zero-copy.
    pub zero_copy: Option<bool>,
    /// Whether the port takes XDP redirects. This overrides the kernel, but not a shaper or radio.
    pub redirect: Option<bool>,
    /// The port is routed, on a node that routes multicast.
    pub multicast: bool,
}

impl Settings {
    /// Whether an open port can change from these to `other` without closing.
    pub fn can_become(self, other: Self) -> bool {
        (self.role, self.zero_copy) == (other.role, other.zero_copy)
    }
}

/// An interface that is to be opened, with its related devices.
pub struct PortToOpen<'a> {
    pub interface: &'a Interface,
    /// The names of the devices that receive for the interface, such as the members of a bond.
    pub members: Vec<&'a str>,
    /// The indices of the devices on top of the interface, such as its VLANs.
    pub uppers: Vec<u32>,
    /// The driver has accepted the program before, but did not run it.
    pub ignores_native_xdp: bool,
}

/// The BPF links that keep an earlier daemon's programs on an interface.
pub struct KeptLinks {
    pub link: OwnedFd,
    pub mode: Mode,
    /// The link of the tc program, which is needed for as long as the old XDP program forwards.
    pub tc_link: Option<OwnedFd>,
}

/// An error that goes away by itself if the port's previous user has just exited.
#[derive(Debug)]
pub struct Busy(pub String);

impl fmt::Display for Busy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// An open port. Dropping it, and the workers' sockets, restores the interface.
pub(crate) struct OpenPort {
    pub info: PortInfo,
    pub queues: Vec<Handle>,
    pub packet: Arc<PacketSocket>,
    /// On a routed port: counts the IPv6 packets that reach the kernel, which `packet` mostly ignores.
    ipv6_counter: Option<PacketSocket>,
    /// `None` while an inherited link is not yet this port's, and while a lower device is opened.
    pub attachment: Option<Attachment>,
    /// See [`KeptLinks::tc_link`].
    pub inherited_tc_link: Option<OwnedFd>,
    pub ifindex: u32,
    multicast: bool,
}

/// Fails if the interface cannot be a port, without touching it.
pub fn check_usable(interface: &Interface, role: Role) -> Result<()> {
    ensure!(interface.mac.is_some(), "it is not an Ethernet interface");
    check_mtu(interface, role)?;
    let Some(id) = interface.xdp_program else { return Ok(()) };
    match bpf::program_name(id) {
        Some(name) if !name.starts_with(bpf::PROGRAM_NAME) => bail!(
            "it has another tool's XDP program, \"{name}\" (id {id}), which rbridge leaves alone: \
             stop that tool, or run `ip link set {} xdp off`",
            interface.name
        ),
        Some(_) => Err(anyhow!(Busy(format!("another rbridge is using it (XDP program id {id})")))),
        None => Err(anyhow!(Busy(format!("it has an XDP program already (id {id})")))),
    }
}

/// Fails if WMRP's messages would not fit.
pub fn check_mtu(interface: &Interface, role: Role) -> Result<()> {
    let mtu = interface.mtu;
    ensure!(
        !role.faces_rbridges() || mtu >= MIN_MTU,
        "its MTU is {mtu}, and a port that faces Rbridges needs {MIN_MTU}"
    );
    Ok(())
}

impl OpenPort {
    /// Returns the port, and the sockets for each worker, whose memory is in `areas`. Only the
    /// first `room` queues get an AF_XDP socket, and none receives until [`bind`](Self::bind).
    /// `inherited` is the mode of an earlier daemon's program, which stays attached.
    pub fn open(
        (program, variant): (&mut Program, Variant),
        (areas, room): (&[Area], usize),
        inherited: Option<Mode>,
        id: PortId,
        settings: Settings,
        port_to_open: &PortToOpen<'_>,
    ) -> Result<(Self, Vec<PortSockets>)> {
        let PortToOpen { interface, members, .. } = port_to_open;
        let role = settings.role;
        let driver = ethtool::driver(&interface.name).unwrap_or_default();
        let of_members = members.iter().map(|it| ethtool::driver(it).unwrap_or_default());
        let card_drivers: Vec<String> =
            if members.is_empty() { vec![driver.clone()] } else { of_members.collect() };
        let quirks = Quirks::of(&card_drivers, interface);
        let (attachment, refusal) = match inherited {
            Some(mode) => (None, (mode == Mode::Generic).then(|| "before the restart".into())),
            None => attach((program, variant), port_to_open, quirks.native_mtu)
                .map(|(attachment, refusal)| (Some(attachment), refusal))?,
        };
        let mode = if refusal.is_some() { Mode::Generic } else { Mode::Native };
        // Count the queues after attaching, since virtio_net adds queues for XDP.
        let count = ethtool::queues(&interface.name);
        ensure!(
            count <= MAX_QUEUES,
            "it has {count} queues, and rbridge serves {MAX_QUEUES}: see ethtool -L"
        );
        let packet = PacketSocket::open(interface.ifindex, role, settings.multicast);
        let packet = Arc::new(packet.context("cannot open a packet socket")?);
        let ipv6_counter = (role == Role::Routed && mode == Mode::Native)
            .then(|| PacketSocket::ipv6_counter(interface.ifindex));

        let mut shares: Vec<PortSockets> = (0..areas.len())
            .map(|worker| PortSockets {
                queues: Vec::new(),
                packet: packet.clone(),
                reads_packets: worker == id.index() % areas.len(),
                sender: None,
            })
            .collect();
        let mut queues = Vec::new();
        for queue in 0..count.min(room) {
            let worker = queue % areas.len();
            let socket_id = (id.index() * MAX_QUEUES + queue) as SocketId;
            let socket = Xsk::unbound(areas[worker], socket_id)
                .map_err(|error| explain(error, queue, areas[worker]))?;
            queues.push(socket.handle().clone());
            shares[worker].queues.push(socket);
        }

        let has_zero_copy =
            interface.xdp_features.map_or(drivers::has_zero_copy(&driver), |it| it.zero_copy);
        let max_mtu = drivers::zero_copy_mtu(&driver);
        // A driver may accept zero-copy with no program of its own, and then never transmit.
        let forced = if mode == Mode::Native && interface.mtu <= max_mtu {
            settings.zero_copy.or((!has_zero_copy).then_some(false))
        } else {
            Some(false)
        };
        let info = PortInfo {
            role,
            mode,
            refusal,
            queues: count,
            queues_without_socket: count - queues.len(),
            has_members: !members.is_empty(),
            is_virtual: interface.kind.is_some() || drivers::is_paravirtual(&driver),
            zero_copy: ZeroCopy { forced, max_mtu, is_requested: false, is_active: false },
            driver: quirks,
            redirect: settings.redirect,
        };
        let port = Self {
            info,
            queues,
            packet,
            ipv6_counter: ipv6_counter.transpose().context("cannot open a packet socket")?,
            attachment,
            inherited_tc_link: None,
            ifindex: interface.ifindex,
            multicast: settings.multicast,
        };
        Ok((port, shares))
    }

    /// Binds the AF_XDP sockets, which the workers have given buffers by now. With zero-copy,
    /// a queue that started without buffers would receive nothing, not even probes.
    pub fn bind(&mut self, program: &mut Program, id: PortId, engine: Engine) -> Result<()> {
        let zero_copy = self.info.zero_copy.is_wanted(engine);
        for (queue, socket) in self.queues.iter().enumerate() {
            retry_while_busy(BIND_TIMEOUT, || socket.bind(self.ifindex, queue as u32, zero_copy))
                .map_err(|error| explain_bind(error, queue))?;
            // The socket would refuse a member's frames, so it is used only to send.
            if !self.info.has_members {
                program.set_socket(id, queue, socket.as_fd())?;
            }
        }
        self.info.zero_copy.is_requested = zero_copy;
        self.info.zero_copy.is_active =
            !self.queues.is_empty() && self.queues.iter().all(Handle::is_zero_copy);
        Ok(())
    }

    /// How many frames have reached the kernel's stack, of the kinds that XDP must have seen first.
    pub fn frames_that_reached_stack(&self) -> u64 {
        self.ipv6_counter
            .as_ref()
            .map_or_else(|| self.packet.statistics(), PacketSocket::drain)
            .received
    }

    /// Closes the port, after the workers have dropped its sockets. Returns whether the kernel has
    /// released their buffers.
    pub fn close(self, area: Area) -> bool {
        let ifindex = self.ifindex;
        let zero_copy: Vec<bool> = self.queues.iter().map(Handle::is_zero_copy).collect();
        drop(self);
        // With zero-copy, the card may write to the buffers until a kernel thread has restarted the
        // queue. Only then can another socket bind to that queue.
        (0..).zip(zero_copy).filter(|(_, zero_copy)| *zero_copy).all(|(queue, _)| {
            let probe =
                retry_while_busy(RELEASE_TIMEOUT, || Xsk::open(area, ifindex, queue, 0, false));
            !probe.is_err_and(|error| error.raw_os_error() == Some(libc::EBUSY))
        })
    }

    pub fn set_role(&mut self, role: Role) -> io::Result<()> {
        if role != self.info.role {
            self.packet.set_role(role)?;
            self.info.role = role;
        }
        Ok(())
    }

    pub fn adjust(&mut self, settings: Settings) -> io::Result<()> {
        self.info.redirect = settings.redirect;
        if settings.role == Role::Routed && settings.multicast != self.multicast {
            self.packet.route_multicast(self.ifindex, settings.multicast)?;
            self.multicast = settings.multicast;
        }
        Ok(())
    }
}

/// Attaches the program in native mode, or else in generic mode, with the reason for the fallback.
fn attach(
    (program, variant): (&mut Program, Variant),
    PortToOpen { interface, members, ignores_native_xdp, .. }: &PortToOpen<'_>,
    native_mtu: u16,
) -> Result<(Attachment, Option<String>)> {
    let native = if interface.mtu > native_mtu {
        Err(anyhow!("the driver has no working XDP above MTU {native_mtu}"))
    } else if *ignores_native_xdp {
        Err(anyhow!("the driver does not run the program"))
    } else if interface.kind.as_deref() == Some("bond") && members.is_empty() {
        // With a native program, the bond would refuse every card that has no XDP.
        Err(anyhow!("the bond has no members yet"))
    } else {
        program.attach(variant, interface.ifindex, Mode::Native)
    };
    native.map(|attachment| (attachment, None)).or_else(|refusal| {
        let generic =
            program.attach(variant, interface.ifindex, Mode::Generic).map_err(|error| match error
                .downcast_ref()
                .and_then(io::Error::raw_os_error)
            {
                Some(libc::EEXIST) => {
                    anyhow!(Busy("a device on top of it has an XDP program".into()))
                }
                _ => error,
            });
        Ok((generic.context("cannot attach the XDP program")?, Some(refusal.to_string())))
    })
}

/// Retries on `EBUSY`, because the kernel frees a closed socket's queue later, in its own thread.
fn retry_while_busy<T>(timeout: Duration, bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + timeout;
    loop {
        match bind() {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                thread::sleep(Duration::from_millis(5))
            }
            result => return result,
        }
    }
}

fn explain(error: io::Error, queue: usize, area: Area) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::ENOBUFS) => anyhow!(
            "queue {queue} needs {} more bytes of locked memory: raise the limit \
             (ulimit -l, LimitMEMLOCK=) or grant CAP_IPC_LOCK",
            area.bytes()
        ),
        _ => anyhow!(error).context(format!("cannot open an AF_XDP socket for queue {queue}")),
    }
}

fn explain_bind(error: io::Error, queue: usize) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EBUSY) => {
            anyhow!(Busy(format!("another AF_XDP socket is bound to queue {queue}")))
        }
        _ => anyhow!(error).context(format!("cannot bind an AF_XDP socket to queue {queue}")),
    }
}
