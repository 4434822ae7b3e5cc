//! Taking over an interface: the XDP program, a socket on every queue, and promiscuous mode.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::{fmt, io};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bpf::{Attachment, MAX_QUEUES, Mode, Program, Variant};
use fib::{Interface, PortId, Role};
use wire::wmrp::MIN_MTU;

use crate::offloads::Offloads;
use crate::path::Findings;
use crate::sys::ethtool;
use crate::sys::packet::PacketSocket;
use crate::sys::umem::{Area, Borrower};
use crate::sys::xsk::{Handle, Xsk};
use crate::worker::PortSockets;

/// Drivers of paravirtual cards, which pass unfinished checksums on as veth does.
const PARAVIRTUAL: [&str; 4] = ["virtio_net", "hv_netvsc", "vif", "vmxnet3"];

/// What the configuration says of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub role: Role,
    /// Use zero-copy if the driver has it.
    pub zero_copy: bool,
    /// Whether it takes XDP redirects, whatever the kernel says.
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
        let count = ethtool::queues(&interface.name);
        ensure!(
            count <= MAX_QUEUES,
            "it has {count} queues, and rbridge serves {MAX_QUEUES}: see ethtool -L"
        );
        let offloads = Offloads::disable(interface, role);
        let mut attach = |mode: Mode| program.attach(variant, interface.ifindex, mode);
        let (attachment, mode, refusal) = match inherited
            .map(|it| it.mode)
            .ok_or_else(|| attach(Mode::Native))
        {
            Ok(mode) => (None, mode, (mode == Mode::Generic).then(|| "before the restart".into())),
            Err(Ok(attachment)) => (Some(attachment), Mode::Native, None),
            Err(Err(refusal)) => {
                let attachment = attach(Mode::Generic).context("cannot attach the XDP program")?;
                (Some(attachment), Mode::Generic, Some(refusal.to_string()))
            }
        };
        let packet = Arc::new(
            PacketSocket::open(interface.ifindex, role, multicast)
                .context("cannot open a packet socket")?,
        );

        let mut shares: Vec<PortSockets> = (0..areas.len())
            .map(|worker| PortSockets {
                queues: Vec::new(),
                packet: packet.clone(),
                reads_packets: worker == id.index() % areas.len(),
            })
            .collect();
        // A driver may accept zero-copy with no program of its own, and then never transmit.
        let zero_copy = zero_copy && mode == Mode::Native;
        let mut queues = Vec::new();
        for queue in 0..count.min(room) {
            let (worker, borrower) =
                (queue % areas.len(), (id.index() * MAX_QUEUES + queue) as Borrower);
            let socket =
                Xsk::open(areas[worker], interface.ifindex, queue as u32, borrower, zero_copy)
                    .map_err(|error| explain(error, queue, areas[worker]))?;
            program.set_socket(id, queue, socket.handle().as_fd())?;
            queues.push(socket.handle().clone());
            shares[worker].queues.push(socket);
        }

        let driver = ethtool::driver(&interface.name).unwrap_or_default();
        let findings = Findings {
            mode,
            refusal,
            queues: count,
            unbound: count - queues.len(),
            zero_copy: !queues.is_empty() && queues.iter().all(Handle::is_zero_copy),
            is_virtual: interface.kind.is_some() || PARAVIRTUAL.contains(&&*driver),
            driver,
            redirect,
        };
        let attachment = match (attachment, inherited) {
            (Some(attachment), _) => attachment,
            (None, link) => link.context("there is no link")?.link.try_clone()?.into(),
        };
        let ifindex = interface.ifindex;
        Ok((Self { findings, queues, packet, attachment, offloads, ifindex, multicast }, shares))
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
