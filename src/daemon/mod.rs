//! The daemon: its threads, and its answers to requests. `run` starts and stops it, and the `supervisor` reloads it.

mod host;
mod keeper;
mod log;
mod ping;
mod ports;
mod protocols;
mod restart;
mod routes;
mod run;
mod settings;
mod show;
mod supervisor;
mod watchers;

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bpf::{Program, Refusals};
use control::router;
use dataplane::{Busy, Dataplane, EventQueues, Plan};
use fib::{Capacity, Queue, Role, Update, Writer};
use runtime::Handle;
use runtime::rib::{self, RibService};
use runtime::wmrp::{self, WmrpService};
use tracing::warn;

use crate::config;
use crate::rows::Problem;
use crate::socket::Request;
use crate::table::Table;
pub use host::check_mesh_interface;
pub use keeper::{address as keeper_address, keep};
pub use log::line as log_line;
use ports::Ports;
pub use ports::{RelatedDevices, mtu, problems::cpus, radio};
use protocols::Protocols;
pub use run::run;
use settings::Settings;
use supervisor::Command;

const EVENT_QUEUE: usize = 4096;
const UPDATE_QUEUE: usize = 8192;
/// How long the last daemon's ports and socket may take to come free.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);

/// The handles of the running threads.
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
    commands: Sender<Command>,
}

impl Daemon {
    /// Starts the threads, with no port yet.
    fn start(settings: &Settings, plan: &Plan, commands: Sender<Command>) -> Result<Self> {
        let config = &settings.config;
        let protocol = settings.wmrp.clone();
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
            commands.clone(),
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
            commands,
        })
    }

    fn answer(&self, request: Request) -> Result<Table> {
        match request {
            Request::Show(table, part) => self.show(table, part.as_deref()),
            Request::Discover(address) => self.discover(address),
            Request::Reload => supervisor::reload(&self.commands).map(|()| Table::default()),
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

    /// Returns once every thread has answered, which shows that none is stuck.
    fn await_threads(&self) {
        self.ports.call(|ports| ports.dataplane.await_workers());
        self.rib.call(|_| ());
        self.wmrp.call(|_| ());
        self.protocols.await_threads();
    }

    fn stop(&self) {
        self.protocols.withdraw();
        // The router stops before the mesh, as its last advertisement may have to cross the mesh.
        let mirror = self.rib.call(RibService::say_goodbye);
        self.ports.call(|ports| ports.release(|port| port.role == Role::Routed));
        self.wmrp.call(|service| service.change(|wmrp, _| wmrp.say_goodbye()));
        self.ports.call(|ports| ports.release(|_| true));
        drop(mirror);
        drop(self.ports.call(|ports| std::mem::take(&mut ports.host_changes)));
    }
}

/// Tries again while the error is [`Busy`], which a daemon that has just been killed causes for a moment.
fn retry_while_busy(mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        match attempt() {
            Err(error) if error.is::<Busy>() && Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(10))
            }
            result => return result,
        }
    }
}
