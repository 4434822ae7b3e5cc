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
use super::{Daemon, log, patiently};
use crate::cli::RunFlags;
use crate::config::{Config, Http};
use crate::http;
use crate::socket::Answer;

const HOUSEKEEPING: Duration = Duration::from_secs(1);

pub enum Order {
    /// With the way to whoever asked.
    Reload(Option<Sender<Result<()>>>),
    /// Globs may now match other interfaces.
    Expand,
    Stop(Ending),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Clean,
    /// XDP is left forwarding, for the next daemon.
    ForUpgrade,
}

/// The daemon as of the last reload.
#[derive(Clone)]
pub struct Current(Arc<RwLock<Daemon>>);

impl Current {
    pub fn new(daemon: Daemon) -> Self {
        Self(Arc::new(RwLock::new(daemon)))
    }

    pub fn get(&self) -> Daemon {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub struct Supervisor<'a> {
    pub flags: &'a RunFlags,
    /// As written, and in force.
    pub config: Config,
    pub constants: Constants,
    pub netlink: Netlink,
    pub daemon: Current,
    pub answer: Arc<Answer>,
    pub routes: StaticRoutes,
    pub http: Option<(Http, http::Listener)>,
}

impl Supervisor<'_> {
    pub fn run(&mut self, orders: &Receiver<Order>, mut relearning: Option<Relearning>) -> Ending {
        // These fail only if systemd is not listening.
        let _ = sd_notify::notify(false, &[NotifyState::Ready]);
        let mut micros = 0;
        let watchdog =
            sd_notify::watchdog_enabled(false, &mut micros).then(|| Duration::from_micros(micros));
        let period = watchdog.map_or(HOUSEKEEPING, |limit| HOUSEKEEPING.min(limit / 3));
        let (mut housekeeping_at, mut ending) = (Instant::now(), None);
        loop {
            let daemon = self.daemon.get();
            if relearning.take_if(|goal| daemon.has_relearned(goal)).is_some() {
                daemon.take_over(&self.config);
                info!("the new tables are in use, and what was not learned again has gone");
            }
            // Tables are handed on only once they are this daemon's own.
            if let Some(ending) = ending.filter(|it| *it == Ending::Clean || relearning.is_none()) {
                let _ = sd_notify::notify(false, &[NotifyState::Stopping]);
                return ending;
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
                restart::LOOK_AGAIN
            } else {
                housekeeping_at - Instant::now()
            };
            match orders.recv_timeout(wait) {
                Ok(Order::Reload(asker)) => {
                    let result = self.reload().context("the configuration stays as it was");
                    match &result {
                        Ok(()) => info!("reloaded the configuration"),
                        Err(error) => error!("{error:#}"),
                    }
                    drop(asker.map(|asker| asker.send(result)));
                }
                Ok(Order::Expand) => {
                    if let Err(error) = self.apply_again() {
                        error!("cannot follow the interfaces that globs match: {error:#}");
                    }
                }
                Ok(Order::Stop(how)) => ending = Some(how),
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
            let is_new = open.iter().all(|it| it.name() != port.name());
            let check = if is_new { dataplane::check_usable } else { dataplane::check_mtu };
            let is_changed =
                |_: &&_| open.iter().all(|it| (it.name(), it.role) != (port.name(), port.role));
            let usable =
                interface.as_ref().filter(is_changed).map(|it| check(it, port.role.into()));
            usable.transpose().with_context(|| format!("cannot use port {}", port.name()))?;
        }
        self.constants = constants;
        let old_faults = self.daemon.get().ports.call(|ports| ports.faults());
        if let Err(error) = self.apply(settings).and_then(|()| self.await_ports(&old_faults)) {
            // Such as a socket's address being in use, which shows only when it is tried.
            self.constants.keys = old_keys;
            self.apply_again().context("nor can the old configuration be restored")?;
            return Err(error);
        }
        self.config = config;
        Ok(())
    }

    /// Fails if a port stays closed that had no fault before. One that was just closed needs a moment.
    fn await_ports(&self, old_faults: &[(String, String)]) -> Result<()> {
        patiently(|| {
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

/// Has the main thread reload, and waits for the result.
pub fn reload(orders: &Sender<Order>) -> Result<()> {
    let (asker, result) = mpsc::channel();
    orders
        .send(Order::Reload(Some(asker)))
        .ok()
        .and_then(|()| result.recv().ok())
        .context("the daemon is stopping")?
}
