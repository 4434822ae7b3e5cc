//! The real daemon in a rig.

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use control::wmrp;
use fib::{Capacity, PortId, Queue, Role, Writer};
use ipnet::Ipv6Net;
use lab::{Host, Lab, Process};
use runtime::wmrp::{ControlSocket, Queues, WmrpService};
use serde_json::Value;
use wire::NodeId;
use wire::tunnel::Tunnel;

use crate::frames::Head;
use crate::rig::{Cpus, EAST, GATEWAYS, OUT, Rig, WEST, pin};

/// Gives a daemon's prefixes a route via a gateway on a port, or with `None` removes them.
pub type ChangeRoutes = fn(socket: &Path, &[Ipv6Net], Option<(&str, &str)>) -> Result<()>;

/// How to run and steer `rbridge`.
#[derive(Clone)]
pub struct Product {
    pub binary: PathBuf,
    pub change_routes: ChangeRoutes,
}

impl Product {
    /// The control socket of the daemon on a host.
    pub(crate) fn socket(lab: &Lab, host: &Host) -> PathBuf {
        lab.folder().join(format!("{}.sock", host.name()))
    }

    /// Starts a daemon. `ports` is the port section of its configuration. With `pinned`, all of its
    /// threads run on the CPU under test.
    fn start(
        &self,
        rig: &mut Rig,
        node: usize,
        engine: &str,
        ports: &str,
        pinned: bool,
    ) -> Result<()> {
        let config = format!("node_id = {}\nmesh.ageing = \"1h\"\n{ports}", 21 + node);
        let file = rig.lab.write(&format!("{node}.toml"), config)?;
        let flags = format!("--engine {engine} --config {}", file.display());
        // A child inherits its parent thread's CPUs.
        let daemon = rig.nodes[node].enter(|| {
            pinned.then(|| pin(0, Cpus::find()?.subject)).transpose()?;
            self.run(&rig.lab, &rig.nodes[node], &flags)
        })?;
        rig.parts.push(Box::new(daemon));
        Ok(())
    }

    /// Starts a daemon with these flags, and waits until it runs.
    pub(crate) fn run(&self, lab: &Lab, host: &Host, flags: &str) -> Result<Process> {
        let socket = Self::socket(lab, host);
        let mut command = host.command(&self.binary);
        command.arg("run").args(flags.split_whitespace()).arg("--socket").arg(&socket);
        let daemon = Process::spawn(&mut command, &socket.with_extension("log"))?;
        let is_running = || daemon.log().contains("is running");
        lab::wait_until("the daemon to start", Duration::from_secs(20), is_running)
            .with_context(|| daemon.log())?;
        Ok(daemon)
    }

    /// Waits until the first node of a row of three, started by [`run`](Self::run), knows the other two.
    pub(crate) fn wait_for_row(&self, lab: &Lab, first: &Host, timeout: Duration) -> Result<()> {
        lab::wait_for("the mesh to form", timeout, || {
            (self.show(lab, first, "nodes").ok()?.len() == 2).then_some(())
        })
    }

    /// What `rbridge show` prints for the daemon on a host.
    pub(crate) fn show_text(&self, lab: &Lab, host: &Host, arguments: &str) -> Result<String> {
        let mut command = Command::new(&self.binary);
        command.arg("show").args(arguments.split_whitespace());
        lab::output(command.arg("--socket").arg(Self::socket(lab, host)))
    }

    /// The rows of a table of the daemon on a host.
    pub(crate) fn show(&self, lab: &Lab, host: &Host, table: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.show_text(lab, host, &format!("{table} --json"))?)?)
    }

    /// One router, with the routes spread over the gateways.
    pub(crate) fn router(&self, rig: &mut Rig, engine: &str, routes: &[Ipv6Net]) -> Result<()> {
        self.start(rig, 0, engine, &ports(&[(&rig.entry, "routed"), (EAST, "routed")]), true)?;
        let socket = Self::socket(&rig.lab, &rig.nodes[0]);
        for (index, gateway) in GATEWAYS.iter().enumerate() {
            let share: Vec<Ipv6Net> =
                routes.iter().copied().skip(index).step_by(GATEWAYS.len()).collect();
            (self.change_routes)(&socket, &share, Some((gateway, EAST)))?;
        }
        Ok(())
    }

    /// A row of three Rbridges.
    pub(crate) fn mesh(&self, rig: &mut Rig, engine: &str, pinned: bool) -> Result<()> {
        let roles = mesh_roles(&rig.entry).map(|own| ports(&own));
        (0..3).try_for_each(|node| self.start(rig, node, engine, &roles[node], pinned))
    }

    /// A row of three Rbridges that must fragment full-size frames: they may neither raise
    /// a port's MTU nor lower TCP's MSS. A binary that lacks these two settings does neither.
    pub(crate) fn fragmenting_mesh(&self, rig: &mut Rig) -> Result<()> {
        for (node, own) in mesh_roles(&rig.entry.clone()).iter().enumerate() {
            let held: String = own.iter().map(|port| ports(&[*port]) + "mtu = 1500\n").collect();
            let held = format!("mesh.clamp_mss = false\n{held}");
            let config = if self.accepts(rig, &held)? { held } else { ports(own) };
            self.start(rig, node, "xdp", &config, false)?;
        }
        Ok(())
    }

    /// Whether the binary knows every key of a configuration.
    fn accepts(&self, rig: &Rig, config: &str) -> Result<bool> {
        let file = rig.lab.write("trial.toml", config)?;
        Ok(Command::new(&self.binary).arg("check").arg(file).output()?.status.success())
    }

    /// A row of three Rbridges, pinned, whose ports have no role given. Each port has these `settings`.
    pub(crate) fn plain_mesh(&self, rig: &mut Rig, settings: &str) -> Result<()> {
        (0..rig.nodes.len()).try_for_each(|node| {
            let ports = [rig.west_port(node), EAST]
                .map(|name| format!("[[port]]\nname = \"{name}\"\n{settings}\n"));
            self.start(rig, node, "xdp", &ports.concat(), true)
        })
    }

    /// A row of three Rbridges, each started as `rbridge run PORT PORT`.
    pub(crate) fn default_mesh(&self, rig: &mut Rig) -> Result<()> {
        for node in 0..rig.nodes.len() {
            let ports = format!("{} {EAST}", rig.west_port(node));
            let daemon = self.run(&rig.lab, &rig.nodes[node], &ports)?;
            rig.parts.push(Box::new(daemon));
        }
        Ok(())
    }

    /// One Rbridge with static listeners to these groups on some access ports, and none on another.
    pub(crate) fn fan_out(
        &self,
        rig: &mut Rig,
        listening: &[String],
        idle: &str,
        groups: &[Ipv6Addr],
    ) -> Result<()> {
        let joins: String = groups.iter().map(|group| format!("\"{group}\",")).collect();
        // Only the loop's own port has an XDP program at its far end, to take redirects.
        let table = |name: &String| {
            format!(
                "[[port]]\nname = \"{name}\"\nrole = \"access\"\nredirect = {}\nmld.static_joins = [{joins}]\n",
                name == EAST
            )
        };
        let config = ports(&[(&rig.entry, "access"), (idle, "access")])
            + &listening.iter().map(table).collect::<String>();
        self.start(rig, 0, "xdp", &config, true)
    }

    /// One Rbridge between two emulated ones. Returns the frame to send and the frame to expect.
    pub(crate) fn transit(&self, rig: &mut Rig, engine: &str) -> Result<[Head; 2]> {
        self.start(rig, 0, engine, &ports(&[(&rig.entry, "core"), (EAST, "core")]), true)?;
        let [ingress, egress] = [100, 200].map(|id| NodeId::new(id).expect("in range"));
        for (node_id, name, mac) in
            [(ingress, OUT, rig.macs.out), (egress, &*rig.back.clone(), rig.macs.back)]
        {
            let ifindex = rig.tester.ifindex(name)?;
            let socket = rig.tester.enter(|| Ok(ControlSocket::open(ifindex)?))?;
            let port = wmrp::Port {
                name: name.into(),
                role: Role::Core,
                mac,
                mtu: 1500,
                medium: wmrp::Medium::default(),
                settings: wmrp::PortSettings::DEFAULT,
            };
            run_control_plane(node_id, port, socket)?;
        }
        let tunnel = Tunnel::new(egress.get(), ingress);
        let switched = Tunnel { ttl: tunnel.ttl - 1, ..tunnel };
        Ok([
            Head::labelled(rig.macs.first, rig.macs.out, tunnel),
            Head::labelled(rig.macs.back, rig.macs.last, switched),
        ])
    }
}

/// The ports of each node in a row of three, with their roles.
fn mesh_roles(entry: &str) -> [[(&str, &str); 2]; 3] {
    [
        [(entry, "access"), (EAST, "core")],
        [(WEST, "core"), (EAST, "core")],
        [(WEST, "core"), (EAST, "access")],
    ]
}

/// The configuration of some ports. It forces redirects, because a veth reports that it takes them
/// only once the tester is attached, and never before Linux 6.3.
fn ports(roles: &[(&str, &str)]) -> String {
    let table = |&(name, role)| {
        format!("[[port]]\nname = \"{name}\"\nrole = \"{role}\"\nredirect = true\n")
    };
    roles.iter().map(table).collect()
}

/// Runs a node that has only a control plane. Its few FIB updates stay in their queue.
fn run_control_plane(node_id: NodeId, port: wmrp::Port, socket: ControlSocket) -> Result<()> {
    let fib = Writer::on_heap(node_id, Capacity { terminals: 1, routes: 0 })?.fib().clone();
    let queues = Queues {
        events: Arc::new(Queue::new(1)?),
        injections: Arc::new(Queue::new(1)?),
        updates: Arc::new(Queue::new(4096)?),
    };
    let config = wmrp::Config::new(node_id);
    WmrpService::spawn(config, fib, queues)?.call(|service| {
        service.set_port(PortId::new(0), Some(port));
        service.set_socket(PortId::new(0), Some(socket))
    })?;
    Ok(())
}
