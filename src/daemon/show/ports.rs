//! `rbridge show ports` and `rbridge show counters`.

use anyhow::Result;
use control::wmrp::Wmrp;
use dataplane::{Engine, Mode, Path, QueueReason};
use fib::{Counter, DropReason, Duty, Role};
use serde_json::json;
use wire::NodeId;

use super::{drop_name, engine};
use crate::daemon::Daemon;
use crate::daemon::ports::{Port, Problem};
use crate::table::Table;

impl Daemon {
    pub(super) fn show_ports(&self) -> Table {
        // In this order, a port that is up has its duty.
        let (ports, lans) =
            (self.ports.call(|ports| ports.ports.clone()), self.view_wmrp(Wmrp::lans));
        let rows = ports.into_iter().map(|mut port| {
            port.notes.extend(port.problems.iter().map(Problem::to_string));
            let lan = lans.iter().find(|lan| lan.port == port.id);
            if lan.is_some_and(|lan| lan.miscabled) {
                port.notes.push("an Rbridge's core port is cabled to this access port".into());
            }
            let (interface, path) = (port.interface.as_ref(), port.path.as_ref());
            [
                json!(port.name),
                json!(role(port.role)),
                json!(state(&port)),
                json!(lan.map(|lan| duty(lan.duty))),
                json!(lan.and_then(|lan| lan.forwarder).map(NodeId::get)),
                json!(interface.and_then(|it| it.mac).map(|mac| mac.to_string())),
                json!(interface.map(|it| it.mtu)),
                json!(path.map(|it| if it.mode == Mode::Native { "native" } else { "generic" })),
                json!(path.map(|it| it.queues)),
                json!(path.map(|it| it.zero_copy)),
                json!(path.map(|it| engine(it.receive()))),
                json!(path.map(|it| engine(it.transmit()))),
                json!(path.map(way_out)),
                json!(path.and_then(|it| it.queue.as_ref()).map(queue_reason)),
                json!(port.notes),
            ]
        });
        let columns = [
            "port",
            "role",
            "state",
            "duty",
            "forwarder",
            "mac",
            "mtu",
            "xdp_mode",
            "queues",
            "zero_copy",
            "rx_path",
            "tx_path",
            "tx_way",
            "tx_reason",
            "notes",
        ];
        Table::new(columns, rows)
    }

    /// What `doctor` cannot find out by itself.
    pub(in crate::daemon) fn show_problems(&self) -> Table {
        let of_ports = self.ports.call(|ports| {
            ports.ports.iter().flat_map(|it| it.problems.clone()).collect::<Vec<Problem>>()
        });
        let rows = self
            .problems
            .iter()
            .chain(&of_ports)
            .map(|it| [json!(it.port), json!(it.check), json!(it.finding), json!(it.fix)]);
        Table::new(["port", "check", "finding", "fix"], rows)
    }

    pub(super) fn show_counters(&self) -> Result<Table> {
        let dataplane = self.ports.call(|ports| ports.dataplane.counters())?;
        let mut control = self.view_wmrp(|wmrp, _| wmrp.counters().to_vec());
        for (sum, router) in
            control.iter_mut().zip(self.rib.call(|rib| rib.router().counters().to_vec()))
        {
            sum.add(router.0);
        }
        let events = Counter::ALL.iter().map(|it| (it.name().to_owned(), it.slot()));
        let drops = DropReason::ALL.iter().map(|it| (drop_name(*it), it.slot()));
        let counters: Vec<(String, usize)> = events.chain(drops).collect();
        let ports = self.configured_ports.iter().map(|port| {
            (port.name(), (&dataplane[port.id().index()], &control[port.id().index()]))
        });
        let rows = ports.flat_map(|(port, (dataplane, control))| {
            counters.iter().map(move |&(ref name, slot)| {
                let [xdp, af_xdp, control] =
                    [&dataplane.xdp, &dataplane.af_xdp, control].map(|it| json!(it.0[slot]));
                [json!(port), json!(name), xdp, af_xdp, control]
            })
        });
        Ok(Table::new(["port", "counter", "xdp", "af_xdp", "control"], rows).sparse())
    }
}

fn way_out(path: &Path) -> &'static str {
    match (&path.queue, path.transmit()) {
        (Some(_), _) => "kernel-queue",
        (None, Engine::Xdp) => "redirect",
        (None, Engine::AfXdp) => "af-xdp",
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

fn role(role: Role) -> &'static str {
    match role {
        Role::Core => "core",
        Role::Access => "access",
        Role::Auto => "auto",
        Role::Routed => "routed",
    }
}

fn duty(duty: Duty) -> &'static str {
    match duty {
        Duty::Listening => "listening",
        Duty::Forwarding => "forwarding",
        Duty::Standby => "standby",
    }
}

fn state(port: &Port) -> &'static str {
    match (&port.interface, &port.path) {
        (None, _) => "absent",
        (_, None) => "failed",
        _ if port.is_up() => "up",
        _ => "down",
    }
}
