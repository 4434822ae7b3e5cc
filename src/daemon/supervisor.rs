//! The main thread of a running daemon: signals, reloads, the end of a restart, and the watchdog.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use dataplane::Busy;
use runtime::netlink::Netlink;
use sd_notify::NotifyState;
use tracing::{error, info};

use super::restart::{self, Relearning};
use super::settings::{self, Constants, Settings, StaticRoutes};
use super::{Daemon, log, retry_while_busy};
use crate::cli::RunFlags;
use crate::config::{Config, Http};
use crate::http;
use crate::socket::Answer;

const HOUSEKEEPING: Duration = Duration::from_secs(1);

pub enum Command {
    /// The result is sent to the channel, if there is one.
    Reload(Option<Sender<Result<()>>>),
    /// Globs may now match other interfaces.
    ExpandGlobs,
    Stop(StopMode),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StopMode {
    Clean,
    /// XDP is left forwarding, for the next daemon.
    ForUpgrade,
}

/// The daemon as of the last reload.
#[derive(Clone)]
pub struct SharedDaemon(Arc<RwLock<Daemon>>);

impl SharedDaemon {
    pub fn get(&self) -> Daemon {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub struct Supervisor<'a> {
    pub flags: &'a RunFlags,
    /// The configuration in force, with its globs not expanded.
    pub config: Config,
    pub constants: Constants,
    pub netlink: Netlink,
    pub daemon: SharedDaemon,
    pub answer: Arc<Answer>,
    routes: StaticRoutes,
    http: Option<(Http, http::Listener)>,
}

impl<'a> Supervisor<'a> {
    pub fn new(
        flags: &'a RunFlags,
        config: Config,
        constants: Constants,
        netlink: Netlink,
        daemon: Daemon,
    ) -> Self {
        let daemon = SharedDaemon(Arc::new(RwLock::new(daemon)));
        let shared = daemon.clone();
        let answer: Arc<Answer> = Arc::new(move |request| shared.get().answer(request));
        let routes = StaticRoutes::new();
        Self { flags, config, constants, netlink, daemon, answer, routes, http: None }
    }

    pub fn run(
        &mut self,
        commands: &Receiver<Command>,
        mut relearning: Option<Relearning>,
    ) -> StopMode {
        // Notifications fail only if systemd is not listening.
        let _ = sd_notify::notify(false, &[NotifyState::Ready]);
        let mut micros = 0;
        let watchdog =
            sd_notify::watchdog_enabled(false, &mut micros).then(|| Duration::from_micros(micros));
        let period = watchdog.map_or(HOUSEKEEPING, |limit| HOUSEKEEPING.min(limit / 3));
        let mut housekeeping_at = Instant::now();
        let mut stop_mode = None;
        loop {
            let daemon = self.daemon.get();
            if relearning.take_if(|goal| daemon.has_relearned(goal)).is_some() {
                daemon.take_over(&self.config);
                info!("the new tables are in use, and what was not learned again has gone");
            }
            // A stop for an upgrade waits until this daemon's own tables are in use.
            if let Some(stop_mode) =
                stop_mode.filter(|it| *it == StopMode::Clean || relearning.is_none())
            {
                let _ = sd_notify::notify(false, &[NotifyState::Stopping]);
                return stop_mode;
            }
            if Instant::now() >= housekeeping_at {
                housekeeping_at = Instant::now() + period;
                log::forget_departed_monitors();
                if watchdog.is_some() {
                    daemon.await_threads();
                    let _ = sd_notify::notify(false, &[NotifyState::Watchdog]);
                }
            }
            let wait = if relearning.is_some() {
                restart::POLL_INTERVAL
            } else {
                housekeeping_at - Instant::now()
            };
            match commands.recv_timeout(wait) {
                Ok(Command::Reload(reply)) => {
                    let result = self.reload().context("the configuration stays as it was");
                    match &result {
                        Ok(()) => info!("reloaded the configuration"),
                        Err(error) => error!("{error:#}"),
                    }
                    drop(reply.map(|reply| reply.send(result)));
                }
                Ok(Command::ExpandGlobs) => {
                    if let Err(error) = self.apply_again() {
                        error!("cannot follow the interfaces that globs match: {error:#}");
                    }
                }
                Ok(Command::Stop(mode)) => stop_mode = Some(mode),
                Err(_) => {}
            }
        }
    }

    fn reload(&mut self) -> Result<()> {
        let config = Config::from_flags(self.flags)?;
        settings::check_reloadable(&self.config, &config)?;
        let mut constants = self.constants.clone();
        let old_keys = std::mem::take(&mut constants.keys);
        let settings = Settings::read(&config, &mut constants, &mut self.netlink)?;
        let open = self.daemon.get().configured_ports;
        for (port, interface) in settings.config.ports().iter().zip(&settings.interfaces) {
            let Some(interface) = interface else { continue };
            let check = match open.iter().find(|it| it.name() == port.name()) {
                None => dataplane::check_usable,
                Some(old) if old.role != port.role => dataplane::check_mtu,
                Some(_) => continue,
            };
            check(interface, port.role.into())
                .with_context(|| format!("cannot use port {}", port.name()))?;
        }
        self.constants = constants;
        let old_faults = self.daemon.get().ports.call(|ports| ports.faults());
        if let Err(error) = self.apply(settings).and_then(|()| self.await_ports(&old_faults)) {
            // Some errors, such as an address that is in use, show only when the settings are applied.
            self.constants.keys = old_keys;
            self.apply_again().context("nor can the old configuration be restored")?;
            return Err(error);
        }
        self.config = config;
        Ok(())
    }

    /// Fails if a port stays closed that had no fault before. A port that was just closed needs a moment to open.
    fn await_ports(&self, old_faults: &[(String, String)]) -> Result<()> {
        retry_while_busy(|| {
            let faults = self.daemon.get().ports.call(|ports| ports.faults());
            let is_new =
                |(port, _): &(String, String)| old_faults.iter().all(|(old, _)| old != port);
            let Some((port, fault)) = faults.into_iter().find(is_new) else { return Ok(()) };
            Err(anyhow!(Busy(format!("cannot use port {port}: {fault}"))))
        })
    }

    fn apply_again(&mut self) -> Result<()> {
        let settings = Settings::read(&self.config, &mut self.constants, &mut self.netlink)?;
        self.apply(settings)
    }

    pub fn apply(&mut self, settings: Settings) -> Result<()> {
        let wanted = settings.config.http.as_ref();
        if self.http.as_ref().map(|(config, _)| config) != wanted {
            self.http = None;
            if let Some(config) = wanted {
                self.http =
                    Some((config.clone(), http::Listener::start(config, self.answer.clone())?));
            }
        }
        self.daemon.0.write().unwrap_or_else(PoisonError::into_inner).configured_ports =
            settings.config.ports();
        self.daemon.get().apply(settings, &mut self.routes)
    }
}

/// Tells the main thread to reload, and waits for the result.
pub fn reload(commands: &Sender<Command>) -> Result<()> {
    let (reply, result) = mpsc::channel();
    let sent = commands.send(Command::Reload(Some(reply))).ok();
    sent.and_then(|()| result.recv().ok()).context("the daemon is stopping")?
}
