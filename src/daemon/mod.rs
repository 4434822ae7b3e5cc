//! `rbridge run`: checks everything, starts the threads, and waits for a signal.

mod ports;
mod show;

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use bpf::Program;
use control::runtime::Handle;
use control::runtime::netlink::Netlink;
use control::runtime::rib::RibService;
use control::runtime::wmrp::{Queues, WmrpService};
use dataplane::pipeline::FloodPolicy;
use dataplane::{Busy, Dataplane, Plan, ethtool};
use fib::{Capacity, Interface, Queue, Writer};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{info, warn};
use wire::{Mac, NodeId};

use crate::config::{Config, Flood};
use crate::socket::{Request, Server};
use ports::Ports;

const EVENT_QUEUE: usize = 4096;
const UPDATE_QUEUE: usize = 8192;
/// How long the last daemon's ports and socket may take to come free.
const HANDOVER: Duration = Duration::from_secs(3);

/// The running threads.
#[derive(Clone)]
struct Daemon {
    node_id: NodeId,
    /// By port index.
    port_names: Vec<String>,
    ports: Handle<Ports>,
    wmrp: Handle<WmrpService>,
}

pub fn run(config: &Config, socket: &Path) -> Result<()> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let mut netlink = Netlink::open().context("cannot open netlink")?;
    let interfaces = look_up(config, &mut netlink)?;
    let queues = interfaces.iter().map(|it| it.as_ref().map_or(1, |it| ethtool::queues(&it.name)));
    let plan = Plan::new(&config.dataplane.cpus, &queues.collect::<Vec<usize>>())?;
    patiently(|| check_free(config, socket, &mut netlink))?;
    let server = Server::bind(socket, config.control.group.as_deref())?;

    // A daemon with a dead thread would look alive and forward nothing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let node_id = config.node_id.map_or_else(|| derive_id(&interfaces), |id| id.0);
    let daemon = Daemon::start(config, node_id, &plan, netlink)?;
    let answering = daemon.clone();
    server.serve(move |Request::Show(table)| answering.show(table))?;
    info!("node {node_id} is running; its control socket is {}", socket.display());

    signals.forever().next();
    info!("stopping");
    daemon.wmrp.call(WmrpService::say_goodbye);
    daemon.ports.call(Ports::release);
    Ok(())
}

impl Daemon {
    fn start(config: &Config, node_id: NodeId, plan: &Plan, netlink: Netlink) -> Result<Self> {
        let mesh = &config.mesh;
        let max_terminals = mesh.max_terminals.0 as usize;
        let program = Program::load(Capacity { terminals: max_terminals })?;
        let (fixed, terminals) = program.tables()?;
        let writer = Writer::new(node_id, fixed, terminals);
        let fib = writer.fib().clone();
        let (events, updates) =
            (Arc::new(Queue::new(EVENT_QUEUE)?), Arc::new(Queue::new(UPDATE_QUEUE)?));

        let flood = FloodPolicy { rate: mesh.flood_rate.0, everything: mesh.flood == Flood::All };
        let dataplane =
            Dataplane::start(program, plan, config.dataplane.engine.into(), flood, &fib, &events)?;
        let rib = RibService::spawn(writer, updates.clone())?;
        let wmrp = WmrpService::spawn(
            control::wmrp::Config { node_id, ageing: mesh.ageing.0, max_terminals },
            fib,
            Queues { events, injections: dataplane.injections(), updates },
        )?;
        let mut ports = Ports::new(config, netlink, dataplane, rib, wmrp.clone());
        if let Err(error) = patiently(|| ports.reconcile()) {
            ports.release();
            return Err(error);
        }
        let port_names = config.ports.iter().map(|port| port.name().to_owned()).collect();
        Ok(Self { node_id, port_names, ports: ports.spawn()?, wmrp })
    }
}

fn look_up(config: &Config, netlink: &mut Netlink) -> Result<Vec<Option<Interface>>> {
    let names = config.ports.iter().map(|port| port.name());
    names
        .map(|name| netlink.interface(name).with_context(|| format!("cannot look up port {name}")))
        .collect()
}

/// Fails if anything that the daemon needs is in use. Touches nothing.
fn check_free(config: &Config, socket: &Path, netlink: &mut Netlink) -> Result<()> {
    if Server::is_taken(socket) {
        let socket = socket.display();
        return Err(anyhow!(Busy(format!(
            "another daemon is using {socket}: stop it, or give --socket"
        ))));
    }
    for (port, interface) in config.ports.iter().zip(look_up(config, netlink)?) {
        let usable =
            interface.map(|interface| dataplane::check_usable(&interface, port.role.into()));
        usable.transpose().with_context(|| format!("cannot use port {}", port.name()))?;
    }
    Ok(())
}

/// Tries again while the error is one that a daemon which has just been killed leaves behind.
fn patiently(mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
    let deadline = Instant::now() + HANDOVER;
    loop {
        match attempt() {
            Err(error) if error.is::<Busy>() && Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(10))
            }
            result => return result,
        }
    }
}

/// From the lowest address, so that the order of the ports does not matter.
fn derive_id(interfaces: &[Option<Interface>]) -> NodeId {
    NodeId::derive(interfaces.iter().flatten().filter_map(|it| it.mac).min().unwrap_or_else(|| {
        warn!("no port exists yet to derive a node ID from, so this run's is random");
        Mac(std::array::from_fn(|_| fastrand::u8(..)))
    }))
}
