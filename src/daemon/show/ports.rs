//! `rbridge show ports` and `rbridge show counters`.

use anyhow::Result;
use control::wmrp::Wmrp;
use dataplane::{Engine, Path, QueueReason};
use fib::Role;
use wire::NodeId;

use super::counter_names;
use crate::daemon::Daemon;
use crate::daemon::ports::Port;
use crate::rows::{CounterRow, Faces, PortRow, PortState, Problem, RadioMode, TxWay};
use crate::table::Table;

impl Daemon {
    pub(super) fn show_ports(&self) -> Table {
        // The ports are read before the LANs, so that a port that is up has its duty.
        let ports = self.ports.call(|ports| ports.ports.clone());
        let lans = self.view_wmrp(Wmrp::lans);
        Table::of(ports.into_iter().map(|mut port| {
            port.notes.extend(port.problems.iter().map(Problem::to_string));
            let lan = lans.iter().find(|lan| lan.port == port.id);
            if lan.is_some_and(|lan| lan.miscabled) {
                port.notes.push("an Rbridge's core port is cabled to this access port".into());
            }
            let path = port.path.as_ref();
            PortRow {
                state: state(&port),
                faces: faces(&port),
                radio_mode: port.radio_mode().map(radio_mode),
                channel_mhz: port.interface.as_ref().and_then(|it| it.radio?.channel_mhz),
                port: port.name,
                role: port.config.role,
                duty: lan.map(|lan| lan.duty.into()),
                forwarder: lan.and_then(|lan| lan.forwarder).map(NodeId::get),
                mac: port.interface.as_ref().and_then(|it| it.mac).map(|mac| mac.to_string()),
                mtu: port.interface.map(|it| it.mtu),
                xdp_mode: path.map(|it| it.mode.into()),
                queues: path.map(|it| it.queues),
                zero_copy: path.map(|it| it.zero_copy),
                rx_path: path.map(|it| it.receive().into()),
                tx_path: path.map(|it| it.transmit().into()),
                tx_way: path.map(tx_way),
                tx_reason: path.and_then(|it| it.queue.as_ref()).map(|it| queue_reason(it).into()),
                notes: port.notes,
            }
        }))
    }

    /// The problems that `doctor` cannot find by itself.
    pub(in crate::daemon) fn show_problems(&self) -> Table {
        let ports = self.ports.call(|ports| ports.ports.clone());
        let of_ports = ports.into_iter().flat_map(|port| port.problems);
        Table::of(self.problems.iter().cloned().chain(of_ports))
    }

    pub(super) fn show_counters(&self) -> Result<Table> {
        let dataplane = self.ports.call(|ports| ports.dataplane.counters())?;
        let mut control = self.view_wmrp(|wmrp, _| wmrp.counters().to_vec());
        let router = self.on_router(|router, _| router.counters().to_vec());
        control.iter_mut().zip(router).for_each(|(sum, router)| sum.add(router.0));
        let rows = self.configured_ports.iter().flat_map(|port| {
            let (dataplane, control) = (&dataplane[port.id().index()], &control[port.id().index()]);
            counter_names().map(move |(slot, counter)| CounterRow {
                port: port.name().into(),
                counter,
                xdp: dataplane.xdp.0[slot],
                af_xdp: dataplane.af_xdp.0[slot],
                control: control.0[slot],
            })
        });
        Ok(Table::of(rows).sparse())
    }
}

fn tx_way(path: &Path) -> TxWay {
    match (&path.queue, path.transmit()) {
        (Some(_), _) => TxWay::KernelQueue,
        (None, Engine::Xdp) => TxWay::Redirect,
        (None, Engine::AfXdp) => TxWay::AfXdp,
    }
}

fn queue_reason(reason: &QueueReason) -> &'static str {
    match reason {
        QueueReason::Shaper(_) => "shaper",
        QueueReason::Radio => "radio",
        QueueReason::Configured => "configured",
        QueueReason::NoRedirect => "no-redirect",
        QueueReason::Members => "members",
        QueueReason::Refused(_) => "refused",
        QueueReason::Dropped => "dropped",
    }
}

fn faces(port: &Port) -> Option<Faces> {
    port.interface.as_ref()?;
    match port.effective_role() {
        Some(Role::Core) => Some(Faces::Rbridges),
        Some(Role::Access) => Some(Faces::Terminals),
        Some(Role::Auto) => Some(Faces::Both),
        Some(Role::Routed) => None,
        None => Some(Faces::Nothing),
    }
}

fn radio_mode(mode: fib::RadioMode) -> RadioMode {
    match mode {
        fib::RadioMode::Station => RadioMode::Station,
        fib::RadioMode::FourAddressStation => RadioMode::FourAddressStation,
        fib::RadioMode::AccessPoint => RadioMode::AccessPoint,
        fib::RadioMode::ApVlan => RadioMode::ApVlan,
        fib::RadioMode::FourAddressApVlan => RadioMode::FourAddressApVlan,
        fib::RadioMode::MeshPoint => RadioMode::MeshPoint,
        fib::RadioMode::Ibss => RadioMode::Ibss,
        fib::RadioMode::Other => RadioMode::Unknown,
    }
}

fn state(port: &Port) -> PortState {
    match (&port.interface, &port.path) {
        (None, _) => PortState::Absent,
        (_, None) => PortState::Failed,
        _ if port.is_up() => PortState::Up,
        _ => PortState::Down,
    }
}
