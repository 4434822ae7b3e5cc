//! `rbridge run`: checks everything, starts the threads, and waits for a signal.

mod host;
mod ping;
mod ports;
mod protocols;
mod routes;
mod show;

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use bpf::Program;
use control::router::{self, Filter};
use control::runtime::Handle;
use control::runtime::mirror::Mirror;
use control::runtime::netlink::Netlink;

use control::runtime::rib::{self, RibService};
use control::runtime::wmrp::{self, WmrpService};
use control::wmrp::Refresh;
use dataplane::pipeline::Policy;
use dataplane::{Busy, Dataplane, EventQueues, Plan, ethtool};
use fib::{Capacity, Interface, Queue, Role, Writer};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{info, warn};
use wire::{Mac, NodeId};

use crate::config::{self, Config, Flood};
use crate::http;
use crate::socket::{Answer, Request, Server};
use crate::table::Table;
pub use host::MeshInterface;
use ports::Ports;
use protocols::Protocols;

const EVENT_QUEUE: usize = 4096;
const UPDATE_QUEUE: usize = 8192;
/// How long the last daemon's ports and socket may take to come free.
const HANDOVER: Duration = Duration::from_secs(3);

/// The running threads.
#[derive(Clone)]
struct Daemon {
    /// By port index.
    configured_ports: Vec<config::Port>,
    ports: Handle<Ports>,
    rib: Handle<RibService>,
    wmrp: Handle<WmrpService>,
    protocols: Arc<Protocols>,
}

pub fn run(config: &Config, socket: &Path) -> Result<()> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    let mut files = config.files();
    let keys = config.mesh_keys(&mut files)?;
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let mut netlink = Netlink::open().context("cannot open netlink")?;
    let interfaces = look_up(config, &mut netlink)?;
    let routing = protocols::Settings::read(config, &mut files, || {
        let Mac([_, _, low @ ..]) = lowest_address(config, &interfaces);
        u32::from_be_bytes(low)
    })?;
    files.warnings.iter().for_each(|warning| warn!("{warning}"));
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
    let (node_id, host_mac) = match config.node_id {
        Some(id) => (id.0, id.0.host_mac()),
        None => {
            let mac = lowest_address(config, &interfaces);
            (NodeId::derive(mac), NodeId::derive_host_mac(mac))
        }
    };
    let protocol = control::wmrp::Config {
        node_id,
        derived_id: config.node_id.is_none(),
        keys,
        ageing: config.mesh.ageing.0,
        max_terminals: config.mesh.max_terminals.0 as usize,
        refresh: if config.mesh.fixed_periods { Refresh::Fixed } else { Refresh::BackOff },
    };
    let mesh_interface = config
        .mesh
        .interface
        .as_ref()
        .map(|name| MeshInterface::create(name.get_ref(), host_mac, &mut netlink));
    let _mesh_interface = mesh_interface.transpose()?;
    let daemon = Daemon::start(config, protocol, routing, &plan, netlink)?;
    let result = daemon.bring_up(config).and_then(|()| {
        let answering = daemon.clone();
        let answer: Arc<Answer> = Arc::new(move |request| answering.answer(request));
        let _http =
            config.http.as_ref().map(|it| http::Listener::start(it, answer.clone())).transpose()?;
        server.serve(&answer)?;
        info!("node {node_id} is running; its control socket is {}", socket.display());
        signals.forever().next();
        info!("stopping");
        Ok(())
    });
    daemon.stop();
    result
}

impl Daemon {
    /// Starts the threads, with no port open yet.
    fn start(
        config: &Config,
        protocol: control::wmrp::Config,
        settings: protocols::Settings,
        plan: &Plan,
        netlink: Netlink,
    ) -> Result<Self> {
        let (mesh, routing) = (&config.mesh, &config.routing);
        let configured_ports = config.ports();
        let max_routes = if config.is_router() { routing.max_routes.0 as usize } else { 0 };
        let program =
            Program::load(Capacity { terminals: protocol.max_terminals, routes: max_routes })?;
        let writer = Writer::new(protocol.node_id, program.memory()?);
        let fib = writer.fib().clone();
        let events = EventQueues {
            mesh: Arc::new(Queue::new(EVENT_QUEUE)?),
            routing: Arc::new(Queue::new(EVENT_QUEUE)?),
        };
        let updates = Arc::new(Queue::new(UPDATE_QUEUE)?);

        let icmp_rate = routing.icmp_rate.0;
        let policy = Policy {
            flood_rates: std::array::from_fn(|index| {
                configured_ports
                    .get(index)
                    .and_then(|port| port.flood_rate)
                    .unwrap_or(mesh.flood_rate)
                    .0
            }),
            flood_everything: mesh.flood == Flood::All,
            icmp_rate,
        };
        let dataplane = Dataplane::start(
            program,
            plan,
            config.dataplane.engine.into(),
            config.dataplane.busy_poll.0,
            &policy,
            &fib,
            &events,
        )?;
        let rib = RibService::spawn(
            router::Config { max_routes, reachable_time: routing.reachable_time.0, icmp_rate },
            writer,
            rib::Queues {
                events: events.routing,
                injections: dataplane.injections(),
                updates: updates.clone(),
            },
        )?;
        let wmrp = WmrpService::spawn(
            protocol,
            fib,
            wmrp::Queues { events: events.mesh, injections: dataplane.injections(), updates },
        )?;
        let protocols = Arc::new(Protocols::default());
        protocols.configure(settings, &rib)?;
        let ports =
            Ports::new(config, netlink, dataplane, rib.clone(), wmrp.clone(), protocols.clone())
                .spawn()?;
        Ok(Self { configured_ports, ports, rib, wmrp, protocols })
    }

    fn bring_up(&self, config: &Config) -> Result<()> {
        if config.is_router() {
            // Started in any case, as that removes what an earlier run left.
            let mirror = Mirror::start().context("cannot read the kernel's routes")?;
            let filter = Filter(config.routing.mirror_filter.iter().map(|rule| rule.0).collect());
            if config.routing.mirror {
                self.rib.call(|rib| rib.mirror(mirror, filter));
            }
        }
        for route in &config.routes {
            self.add_route(route.get_ref())?;
        }
        patiently(|| self.ports.call(Ports::start))
    }

    fn answer(&self, request: Request) -> Result<Table> {
        match request {
            Request::Show(table, part) => self.show(table, part.as_deref()),
            Request::Discover(address) => self.discover(address),
            Request::AddRoute(route) => self.add_route(&route),
            Request::DeleteRoutes(prefixes) => self.delete_routes(&prefixes),
            Request::GetRoute(address) => self.get_route(address),
            Request::Ping { node, ttl, flow } => self.ping(node.0, ttl, flow),
            Request::LoadRoutes { prefixes, route, mirror } => {
                self.load_routes(prefixes, &route, mirror)
            }
        }
    }

    fn stop(&self) {
        self.protocols.withdraw();
        // The router goes before the mesh, as its last advertisement may have to cross the mesh.
        let mirror = self.rib.call(RibService::say_goodbye);
        self.ports.call(|ports| ports.release(|role| role == Role::Routed));
        self.wmrp.call(WmrpService::say_goodbye);
        self.ports.call(|ports| ports.release(|_| true));
        drop(mirror);
    }
}

fn look_up(config: &Config, netlink: &mut Netlink) -> Result<Vec<Option<Interface>>> {
    let ports = config.ports();
    let names = ports.iter().map(|port| port.name());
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
    config
        .mesh
        .interface
        .as_ref()
        .map(|name| MeshInterface::check(name.get_ref(), netlink))
        .transpose()?;
    for (port, interface) in config.ports().iter().zip(look_up(config, netlink)?) {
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

/// What an ID is derived from, so that the order of the ports does not matter.
fn lowest_address(config: &Config, interfaces: &[Option<Interface>]) -> Mac {
    // The mesh interface is there or not, as the last run ended, and must not change the ID.
    let own = config
        .mesh
        .interface
        .as_ref()
        .map(|name| [name.get_ref().clone(), name.get_ref().far_end()]);
    let real = interfaces
        .iter()
        .flatten()
        .filter(|it| own.iter().flatten().all(|name| name.as_str() != it.name));
    real.filter_map(|it| it.mac).min().unwrap_or_else(|| {
        warn!("no port exists yet to derive an ID from, so this run's is random");
        Mac(std::array::from_fn(|_| fastrand::u8(..)))
    })
}
