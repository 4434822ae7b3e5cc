//! Taking over an interface: the XDP program, a socket on every queue, and promiscuous mode.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bpf::{Attachment, MAX_QUEUES, Mode, Program, Variant};
use fib::{Interface, PortId, Role};
use wire::wmrp::MIN_MTU;

use crate::drivers;
use crate::offloads::Offloads;
use crate::path::Findings;
use crate::sys::ethtool;
use crate::sys::packet::PacketSocket;
use crate::sys::umem::{Area, Borrower};
use crate::sys::xsk::{Handle, Xsk};
use crate::worker::PortSockets;

const BIND_PATIENCE: Duration = Duration::from_secs(1);
const RELEASE_PATIENCE: Duration = Duration::from_secs(10);

/// What the configuration says of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub role: Role,
    /// Use zero-copy if the driver has it.
    pub zero_copy: bool,
    /// Whether it takes XDP redirects, whatever the kernel says. A shaper or a radio overrides this.
    pub redirect: Option<bool>,
    /// It is a routed port on a node that routes multicast.
    pub multicast: bool,
}

impl Settings {
    /// Whether an open port can change from these to `other` without closing.
    pub fn can_become(self, other: Self) -> bool {
        (self.role, self.zero_copy) == (other.role, other.zero_copy)
    }
}

/// The link by which an earlier daemon's program is on an interface.
pub struct Inherited {
    pub link: OwnedFd,
    pub mode: Mode,
    /// The link of its tc program, which is needed for as long as its XDP program forwards.
    pub tc_link: Option<OwnedFd>,
}

/// An error that passes by itself if the last user of the port has just gone.
#[derive(Debug)]
pub struct Busy(pub String);

impl fmt::Display for Busy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Dropping this, and the workers' sockets, gives the interface back as it was.
pub(crate) struct OpenPort {
    pub findings: Findings,
    pub queues: Vec<Handle>,
    pub packet: Arc<PacketSocket>,
    pub attachment: Attachment,
    pub offloads: Offloads,
    /// See [`Inherited::tc_link`].
    pub inherited_tc_link: Option<OwnedFd>,
    ifindex: u32,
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
    /// Also returns the sockets for each worker, whose memory is in `areas`. Only the first
    /// `room` queues get an AF_XDP socket. An inherited link is left as it is if this fails.
    pub fn open(
        (program, variant): (&mut Program, Variant),
        (areas, room): (&[Area], usize),
        inherited: Option<&Inherited>,
        id: PortId,
        Settings { role, zero_copy, redirect, multicast }: Settings,
        interface: &Interface,
    ) -> Result<(Self, Vec<PortSockets>)> {
        let driver = ethtool::driver(&interface.name).unwrap_or_default();
        let offloads = Offloads::disable(interface, role);
        let (attachment, mode, refusal) = match inherited {
            Some(it) => {
                (None, it.mode, (it.mode == Mode::Generic).then(|| "before the restart".into()))
            }
            None => {
                let (attachment, refusal) = attach((program, variant), interface, &driver)?;
                (
                    Some(attachment),
                    if refusal.is_some() { Mode::Generic } else { Mode::Native },
                    refusal,
                )
            }
        };
        // Only now, since virtio_net adds queues for XDP.
        let count = ethtool::queues(&interface.name);
        ensure!(
            count <= MAX_QUEUES,
            "it has {count} queues, and rbridge serves {MAX_QUEUES}: see ethtool -L"
        );
        let packet = Arc::new(
            PacketSocket::open(interface.ifindex, role, multicast)
                .context("cannot open a packet socket")?,
        );

        let mut shares: Vec<PortSockets> = (0..areas.len())
            .map(|worker| PortSockets {
                queues: Vec::new(),
                packet: packet.clone(),
                reads_packets: worker == id.index() % areas.len(),
                sender: None,
            })
            .collect();
        // A driver may accept zero-copy with no program of its own, and then never transmit.
        let zero_copy =
            zero_copy && mode == Mode::Native && interface.mtu <= drivers::zero_copy_mtu(&driver);
        let mut queues = Vec::new();
        for queue in 0..count.min(room) {
            let (worker, borrower) =
                (queue % areas.len(), (id.index() * MAX_QUEUES + queue) as Borrower);
            let socket = while_busy(BIND_PATIENCE, || {
                Xsk::open(areas[worker], interface.ifindex, queue as u32, borrower, zero_copy)
            })
            .map_err(|error| explain(error, queue, areas[worker]))?;
            program.set_socket(id, queue, socket.handle().as_fd())?;
            queues.push(socket.handle().clone());
            shares[worker].queues.push(socket);
        }

        let findings = Findings {
            role,
            mode,
            refusal,
            queues: count,
            unbound: count - queues.len(),
            zero_copy: !queues.is_empty() && queues.iter().all(Handle::is_zero_copy),
            is_virtual: interface.kind.is_some() || drivers::is_paravirtual(&driver),
            driver,
            redirect,
        };
        let attachment = match (attachment, inherited) {
            (Some(attachment), _) => attachment,
            (None, link) => link.context("there is no link")?.link.try_clone()?.into(),
        };
        let port = Self {
            findings,
            queues,
            packet,
            attachment,
            offloads,
            inherited_tc_link: None,
            ifindex: interface.ifindex,
            multicast,
        };
        Ok((port, shares))
    }

    /// Closes it, once the workers' sockets have gone. Returns whether the kernel has finished with their buffers.
    pub fn close(self, area: Area) -> bool {
        let (ifindex, lent) =
            (self.ifindex, self.queues.iter().map(Handle::is_zero_copy).collect::<Vec<bool>>());
        drop(self);
        // With zero-copy the card may write to them until a kernel thread has restarted the queue, which then takes another socket.
        (0..).zip(lent).filter(|(_, lent)| *lent).all(|(queue, _)| {
            let probe = while_busy(RELEASE_PATIENCE, || Xsk::open(area, ifindex, queue, 0, false));
            !probe.is_err_and(|error| error.raw_os_error() == Some(libc::EBUSY))
        })
    }

    pub fn adjust(&mut self, settings: Settings) -> io::Result<()> {
        self.findings.redirect = settings.redirect;
        if settings.role == Role::Routed && settings.multicast != self.multicast {
            self.packet.route_multicast(self.ifindex, settings.multicast)?;
            self.multicast = settings.multicast;
        }
        Ok(())
    }
}

/// Natively if it can. If not, also returns why.
fn attach(
    (program, variant): (&mut Program, Variant),
    interface: &Interface,
    driver: &str,
) -> Result<(Attachment, Option<String>)> {
    let native = match drivers::native_mtu(driver) {
        most if interface.mtu > most => {
            Err(anyhow!("{driver} hides frames from XDP above MTU {most}"))
        }
        _ => program.attach(variant, interface.ifindex, Mode::Native),
    };
    native.map(|attachment| (attachment, None)).or_else(|refusal| {
        let generic = program.attach(variant, interface.ifindex, Mode::Generic);
        Ok((generic.context("cannot attach the XDP program")?, Some(refusal.to_string())))
    })
}

/// The kernel frees a closed socket's queue later, in a thread of its own.
fn while_busy(patience: Duration, open: impl Fn() -> io::Result<Xsk>) -> io::Result<Xsk> {
    let deadline = Instant::now() + patience;
    loop {
        match open() {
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
        Some(libc::EBUSY) => {
            anyhow!(Busy(format!("another AF_XDP socket is bound to queue {queue}")))
        }
        Some(libc::ENOBUFS) => anyhow!(
            "queue {queue} needs {} more bytes of locked memory: raise the limit \
             (ulimit -l, LimitMEMLOCK=) or grant CAP_IPC_LOCK",
            area.bytes()
        ),
        _ => anyhow!(error).context(format!("cannot bind an AF_XDP socket to queue {queue}")),
    }
}
