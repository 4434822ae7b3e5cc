//! `rbridge run`: checks everything, starts the threads, and hands over to the `supervisor`.

mod host;
mod keeper;
mod loadng;
mod log;
mod ping;
mod ports;
mod protocols;
mod restart;
mod routes;
mod settings;
mod show;
mod supervisor;
mod watchers;

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use bpf::{Program, Refusals};
use control::router;
use dataplane::{Busy, Dataplane, EventQueues, Plan, ethtool};
use fib::{Capacity, Queue, Role, Update, Writer};
use runtime::Handle;
use runtime::netlink::Netlink;
use runtime::rib::{self, RibService};
use runtime::wmrp::{self, WmrpService};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::{info, warn};
use wire::Mac;

use crate::cli::RunFlags;
use crate::config::{self, Config};
use crate::rows::Problem;
use crate::socket::{Answer, Request, Server, Streamer};
use crate::table::Table;
pub use host::MeshInterface;
use keeper::Inheritance;
pub use keeper::{address as keeper_address, keep};
pub use log::line as log_line;
use ports::Ports;
pub use ports::{RelatedDevices, mtu, problems::cpus};
use protocols::Protocols;
use restart::Relearning;
use settings::{Constants, Settings, StaticRoutes};
use supervisor::{Current, Ending, Order, Supervisor};

const EVENT_QUEUE: usize = 4096;
const UPDATE_QUEUE: usize = 8192;
/// How long the last daemon's ports and socket may take to come free.
const HANDOVER: Duration = Duration::from_secs(3);
/// Buffers are planned for this many ports that a glob may match later.
const SPARE_PORTS: usize = 4;

/// The running threads.
#[derive(Clone)]
struct Daemon {
    configured_ports: Vec<config::Port>,
    /// The problems that concern no single port.
    problems: Vec<Problem>,
    ports: Handle<Ports>,
    rib: Handle<RibService>,
    wmrp: Handle<WmrpService>,
    protocols: Arc<Protocols>,
    watchers: Arc<watchers::LazyWatchers>,
    updates: Arc<Queue<Update>>,
    orders: Sender<Order>,
}

pub fn run(flags: &RunFlags, socket: &Path) -> Result<()> {
    let config = Config::from_flags(flags)?;
    log::start(config.log);
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR2])?;
    let (mut netlink, mut constants) =
        (Netlink::open().context("cannot open netlink")?, Constants::default());
    let mut settings = Settings::read(&config, &mut constants, &mut netlink)?;
    let plan = plan(&settings)?;
    patiently(|| check_socket(socket))?;
    let mut inheritance = Inheritance::claim(socket);
    if let Some(address) = inheritance.as_ref().and_then(|from| from.estate.id_address).map(Mac)
        && constants.id_address.replace(address).is_some_and(|own| own != address)
    {
        info!("keeping the last daemon's IDs, which were derived from {address}");
        settings = Settings::read(&config, &mut constants, &mut netlink)?;
    }
    patiently(|| check_ports(&settings.config, inheritance.as_ref(), &mut netlink))?;
    let server = Server::bind(socket, config.control.group.as_deref())?;

    // A daemon with a dead thread would look alive and forward nothing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let (orders, received) = mpsc::channel();
    let daemon = Daemon::start(&settings, &plan, orders.clone())?;
    let (current, node_id) = (Current::new(daemon.clone()), settings.wmrp.node_id);
    let (answering, streaming) = (current.clone(), current.clone());
    let answer: Arc<Answer> = Arc::new(move |request| answering.get().answer(request));
    let streamer: Arc<Streamer> = Arc::new(move |watch, sink| streaming.get().watch(watch, sink));
    let (routes, http) = (StaticRoutes::new(), None);
    let mut supervisor = Supervisor {
        flags,
        config,
        constants,
        netlink,
        daemon: current,
        answer: answer.clone(),
        routes,
        http,
    };

    let bring_up = || -> Result<Option<Relearning>> {
        if let Some(name) = &settings.config.mesh.interface {
            let changes =
                MeshInterface::create(name.get_ref(), settings.host_mac, &mut supervisor.netlink)?;
            daemon.ports.call(|ports| ports.host_changes.append(changes));
        }
        let interfaces = settings::look_up(&settings.config, &mut supervisor.netlink)?;
        let relearning =
            inheritance.as_mut().and_then(|from| daemon.inherit(from, &settings, &interfaces));
        supervisor.apply(settings)?;
        patiently(|| daemon.ports.call(Ports::start))?;
        Ok(relearning)
    };
    let relearning = bring_up().inspect_err(|_| match &inheritance {
        Some(from) => daemon.decline(from),
        None => daemon.stop(),
    })?;
    let serve = || -> Result<Ending> {
        let (changes, path) =
            (inheritance.map(Inheritance::accept).unwrap_or_default(), socket.to_owned());
        daemon.keep_wanted(changes, &supervisor.config, &mut supervisor.netlink)?;
        if relearning.is_none() {
            daemon.take_over(&supervisor.config);
        }
        let id_address = supervisor.constants.id_address;
        daemon.ports.call(move |ports| ports.start_keeper(path, id_address));
        server.serve(&answer, &streamer)?;
        thread::Builder::new().name("signals".into()).spawn(|| relay(signals, orders))?;
        info!("node {node_id} is running; its control socket is {}", socket.display());
        Ok(supervisor.run(&received, relearning))
    };
    let ending = serve();
    drop(received);
    if matches!(ending, Ok(Ending::ForUpgrade)) {
        info!("stopping, and leaving XDP to forward until the next daemon starts");
        daemon.ports.call(Ports::tell_keeper);
    } else {
        info!("stopping");
        daemon.stop();
    }
    ending.map(drop)
}

fn relay(mut signals: Signals, orders: Sender<Order>) {
    let order = |signal: i32| match signal {
        SIGHUP => Order::Reload(None),
        SIGUSR2 => Order::Stop(Ending::ForUpgrade),
        _ => Order::Stop(Ending::Clean),
    };
    // The receiver goes when the daemon stops.
    let _ = signals.forever().try_for_each(|signal| orders.send(order(signal)));
}

fn plan(Settings { config, interfaces, .. }: &Settings) -> Result<Plan> {
    let queues = interfaces.iter().map(|it| it.as_ref().map_or(1, |it| ethtool::queues(&it.name)));
    let mut queues: Vec<usize> = queues.collect();
    if config.has_globs() {
        queues.extend([queues.iter().copied().min().unwrap_or(1); SPARE_PORTS]);
    }
    Plan::new(&config.dataplane.cpus, &queues)
}

impl Daemon {
    /// Starts the threads, with no port yet.
    fn start(settings: &Settings, plan: &Plan, orders: Sender<Order>) -> Result<Self> {
        let (config, protocol) = (&settings.config, settings.wmrp.clone());
        let routing = &config.routing;
        let max_routes = if config.is_router() { routing.max_routes.0 as usize } else { 0 };
        let refusals = Refusals::attach().map_err(|error| Problem::of_tracepoints(&error));
        let problems: Vec<Problem> = refusals.as_ref().err().cloned().into_iter().collect();
        problems.iter().for_each(|problem| warn!("{problem}"));
        let program =
            Program::load(Capacity { terminals: protocol.max_terminals, routes: max_routes })?;
        let writer = Writer::new(protocol.node_id, program.memory()?);
        let fib = writer.fib().clone();
        let events = EventQueues {
            mesh: Arc::new(Queue::new(EVENT_QUEUE)?),
            routing: Arc::new(Queue::new(EVENT_QUEUE)?),
        };
        let updates = Arc::new(Queue::new(UPDATE_QUEUE)?);
        let dataplane =
            Dataplane::start((program, refusals.ok()), plan, &settings.policy, &fib, &events)?;
        let rib = RibService::spawn(
            router::Config {
                max_routes,
                reachable_time: routing.reachable_time.0,
                icmp_rate: routing.icmp_rate.0,
            },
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
            wmrp::Queues {
                events: events.mesh,
                injections: dataplane.injections(),
                updates: updates.clone(),
            },
        )?;
        let protocols = Arc::new(Protocols::default());
        let ports = Ports::spawn(
            config,
            dataplane,
            rib.clone(),
            wmrp.clone(),
            protocols.clone(),
            orders.clone(),
        )?;
        Ok(Self {
            configured_ports: config.ports(),
            problems,
            ports,
            rib,
            wmrp,
            protocols,
            watchers: Arc::default(),
            updates,
            orders,
        })
    }

    fn answer(&self, request: Request) -> Result<Table> {
        match request {
            Request::Show(table, part) => self.show(table, part.as_deref()),
            Request::Discover(address) => self.discover(address),
            Request::Reload => supervisor::reload(&self.orders).map(|()| Table::default()),
            Request::Problems => Ok(self.show_problems()),
            Request::Watch(_) => bail!("a stream is no table"),
            Request::AddRoute(route) => self.add_route(&route),
            Request::DeleteRoutes(prefixes) => self.delete_routes(&prefixes),
            Request::GetRoute(address) => self.get_route(address),
            Request::Ping { node, ttl, flow } => self.ping(node.0, ttl, flow),
            Request::LoadRoutes { prefixes, route, mirror } => {
                self.load_routes(prefixes, &route, mirror)
            }
        }
    }

    /// Returns once each has shown that it is not stuck.
    fn await_threads(&self) {
        self.ports.call(|ports| ports.dataplane.await_workers());
        self.rib.call(|_| ());
        self.wmrp.call(|_| ());
        self.protocols.await_threads();
    }

    fn stop(&self) {
        self.protocols.withdraw();
        // The router goes before the mesh, as its last advertisement may have to cross the mesh.
        let mirror = self.rib.call(RibService::say_goodbye);
        self.ports.call(|ports| ports.release(|role| role == Role::Routed));
        self.wmrp.call(|service| service.change(|wmrp, _| wmrp.say_goodbye()));
        self.ports.call(|ports| ports.release(|_| true));
        drop(mirror);
        drop(self.ports.call(|ports| std::mem::take(&mut ports.host_changes)));
    }
}

fn check_socket(socket: &Path) -> Result<()> {
    if Server::is_taken(socket) {
        let socket = socket.display();
        return Err(anyhow!(Busy(format!(
            "another daemon is using {socket}: stop it, or give --socket"
        ))));
    }
    Ok(())
}

/// Fails if an interface cannot be used, or is in use. Touches nothing.
fn check_ports(
    config: &Config,
    inheritance: Option<&Inheritance>,
    netlink: &mut Netlink,
) -> Result<()> {
    if let Some(name) = &config.mesh.interface {
        MeshInterface::check(name.get_ref(), netlink)?;
    }
    for (port, interface) in config.ports().iter().zip(settings::look_up(config, netlink)?) {
        let is_free = |it: &fib::Interface| {
            inheritance.is_none_or(|from| !from.links.contains_key(&it.ifindex))
        };
        let (role, interface) = (port.role.into(), interface.filter(is_free));
        let foreseen = interface.map(|it| mtu::Wanted::new(role, port.mtu()).foresee(&it));
        let usable = foreseen.map(|it| dataplane::check_usable(&it, role));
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
