//! The steps of `rbridge run`: check everything, start the threads, open the ports, serve, and stop.
//!
//! The last daemon's keeper is released only once the ports are open. So if the start fails, the old
//! XDP program goes on forwarding.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;

use anyhow::{Context, Result, bail};
use dataplane::{Busy, Plan, ethtool};
use runtime::netlink::Netlink;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::info;
use wire::Mac;

use super::keeper::Handover;
use super::ports::Ports;
use super::restart::Relearning;
use super::settings::{self, Constants, Settings};
use super::supervisor::{Command, StopMode, Supervisor};
use super::{Daemon, host, log, mtu, retry_while_busy};
use crate::cli::RunFlags;
use crate::config::Config;
use crate::socket::Server;

/// Buffers are planned for this many ports that a glob may match later.
const SPARE_PORTS: usize = 4;

pub fn run(flags: &RunFlags, socket: &Path) -> Result<()> {
    let config = Config::from_flags(flags)?;
    log::start(config.log);
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR2])?;
    let mut netlink = Netlink::open().context("cannot open netlink")?;
    let mut constants = Constants::default();
    let mut settings = Settings::read(&config, &mut constants, &mut netlink)?;
    let plan = plan_workers(&settings)?;

    retry_while_busy(|| check_socket(socket))?;
    let mut handover = Handover::claim(socket);
    if handover.as_ref().is_some_and(|handover| adopt_ids(handover, &mut constants)) {
        settings = Settings::read(&config, &mut constants, &mut netlink)?;
    }
    retry_while_busy(|| check_ports(&settings.config, handover.as_ref(), &mut netlink))?;
    let server = Server::bind(socket, config.control.group.as_deref())?;

    abort_on_panic();
    let (commands, received) = mpsc::channel();
    let daemon = Daemon::start(&settings, &plan, commands.clone())?;
    let node_id = settings.wmrp.node_id;
    let mut supervisor = Supervisor::new(flags, config, constants, netlink, daemon.clone());
    let relearning = open_ports(&daemon, &mut supervisor, settings, handover.as_mut())
        .inspect_err(|_| daemon.undo_start(handover.as_ref()))?;

    let stop_mode = finish_handover(&daemon, &mut supervisor, handover, &relearning, socket)
        .and_then(|()| accept_commands(&supervisor, &server, signals, commands))
        .inspect(|()| {
            info!("node {node_id} is running; its control socket is {}", socket.display())
        })
        .map(|()| supervisor.run(&received, relearning));

    drop(received);
    if matches!(stop_mode, Ok(StopMode::ForUpgrade)) {
        info!("stopping, and leaving XDP to forward until the next daemon starts");
        daemon.ports.call(Ports::update_keeper);
    } else {
        info!("stopping");
        daemon.stop();
    }
    stop_mode.map(drop)
}

fn plan_workers(Settings { config, interfaces, .. }: &Settings) -> Result<Plan> {
    let queues = interfaces.iter().map(|it| it.as_ref().map_or(1, |it| ethtool::queues(&it.name)));
    let mut queues: Vec<usize> = queues.collect();
    if config.has_globs() {
        queues.extend([queues.iter().copied().min().unwrap_or(1); SPARE_PORTS]);
    }
    Plan::new(&config.dataplane.cpus, &queues)
}

fn check_socket(socket: &Path) -> Result<()> {
    if Server::is_taken(socket) {
        let socket = socket.display();
        bail!(Busy(format!("another daemon is using {socket}: stop it, or give --socket")));
    }
    Ok(())
}

/// Takes the MAC address from which the last daemon derived its IDs. Returns whether the IDs change.
fn adopt_ids(handover: &Handover, constants: &mut Constants) -> bool {
    let Some(address) = handover.state.id_address.map(Mac) else { return false };
    let differs = constants.id_address.replace(address).is_some_and(|own| own != address);
    if differs {
        info!("keeping the last daemon's IDs, which were derived from {address}");
    }
    differs
}

/// Fails if an interface cannot be used, or is in use. Changes nothing.
fn check_ports(config: &Config, handover: Option<&Handover>, netlink: &mut Netlink) -> Result<()> {
    if let Some(name) = &config.mesh.interface {
        host::check_mesh_interface(name.get_ref(), netlink)?;
    }
    let is_new =
        |it: &fib::Interface| handover.is_none_or(|from| !from.links.contains_key(&it.ifindex));
    for (port, interface) in config.ports().iter().zip(settings::look_up(config, netlink)?) {
        let Some(interface) = interface.filter(is_new) else { continue };
        let role = port.role.into();
        let expected = mtu::WantedMtu::new(role, port.mtu()).applied_to(&interface);
        dataplane::check_usable(&expected, role)
            .with_context(|| format!("cannot use port {}", port.name()))?;
    }
    Ok(())
}

/// A daemon with a dead thread would look alive and forward nothing.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Applies the settings and opens the ports. Returns `Some` if the last daemon's tables stay in use
/// until this daemon has learned their contents again.
fn open_ports(
    daemon: &Daemon,
    supervisor: &mut Supervisor<'_>,
    settings: Settings,
    handover: Option<&mut Handover>,
) -> Result<Option<Relearning>> {
    let netlink = &mut supervisor.netlink;
    if let Some(name) = &settings.config.mesh.interface {
        let changes = host::create_mesh_interface(name.get_ref(), settings.host_mac, netlink)?;
        daemon.ports.call(|ports| ports.host_changes.append(changes));
    }
    let interfaces = settings::look_up(&settings.config, netlink)?;
    let relearning = handover.and_then(|from| daemon.adopt(from, &settings, &interfaces));
    supervisor.apply(settings)?;
    retry_while_busy(|| daemon.ports.call(Ports::start))?;
    Ok(relearning)
}

/// Ends the last daemon's keeper, if there is one, and starts this daemon's keeper.
fn finish_handover(
    daemon: &Daemon,
    supervisor: &mut Supervisor<'_>,
    handover: Option<Handover>,
    relearning: &Option<Relearning>,
    socket: &Path,
) -> Result<()> {
    let changes = handover.map(Handover::accept).unwrap_or_default();
    daemon.adopt_host_changes(changes, &supervisor.config, &mut supervisor.netlink)?;
    if relearning.is_none() {
        daemon.take_over(&supervisor.config);
    }
    let socket = socket.to_owned();
    let id_address = supervisor.constants.id_address;
    daemon.ports.call(move |ports| ports.start_keeper(socket, id_address));
    Ok(())
}

/// Starts the threads that serve the control socket, and the thread that turns signals into commands.
fn accept_commands(
    supervisor: &Supervisor<'_>,
    server: &Server,
    mut signals: Signals,
    commands: Sender<Command>,
) -> Result<()> {
    let daemon = supervisor.daemon.clone();
    server
        .serve(&supervisor.answer, Arc::new(move |watch, sink| daemon.get().watch(watch, sink)))?;
    let command = |signal: i32| match signal {
        SIGHUP => Command::Reload(None),
        SIGUSR2 => Command::Stop(StopMode::ForUpgrade),
        _ => Command::Stop(StopMode::Clean),
    };
    // Sending fails once the daemon is stopping.
    let forward = move || _ = signals.forever().try_for_each(|it| commands.send(command(it)));
    thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(())
}
