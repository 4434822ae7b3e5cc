//! The routing protocols, each of which runs only while a port has it.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use anyhow::{Context, Result};
use control::router::Link;
use fib::PortId;
use runtime::loadng::LoadngService;
use runtime::ospf::OspfService;
use runtime::rib::RibService;
use runtime::ripng::RipngService;
use runtime::{Handle, Protocol};
use tracing::warn;

use crate::config::{Config, Files, Port};

/// An interface index, and what is on it. `None` for a port that is down.
pub type LinkState = Option<(u32, Link)>;

/// What a configuration asks of them.
pub struct Settings {
    ospf: Option<<OspfService as Protocol>::Config>,
    ripng: Option<<RipngService as Protocol>::Config>,
    loadng: Option<<LoadngService as Protocol>::Config>,
    ports: Vec<Port>,
}

impl Settings {
    pub fn read(
        config: &Config,
        files: &mut Files,
        derive_router_id: impl FnOnce() -> u32,
    ) -> Result<Self> {
        Ok(Self {
            ospf: config.ospf_settings(files, derive_router_id)?,
            ripng: config.ripng_settings(files)?,
            loadng: config.loadng_settings(files)?,
            ports: config.ports(),
        })
    }
}

#[derive(Default)]
pub struct Protocols {
    pub ospf: Slot<OspfService>,
    pub ripng: Slot<RipngService>,
    pub loadng: Slot<LoadngService>,
}

impl Protocols {
    /// Starts, changes or stops each. They must then be told of their links.
    pub fn configure(&self, settings: Settings, rib: &Handle<RibService>) -> Result<()> {
        let ports =
            |has: fn(&&Port) -> bool| settings.ports.iter().filter(has).map(Port::id).collect();
        let ospf = self.ospf.configure(settings.ospf, ports(|it| it.ospf.is_some()), rib);
        let ripng = self.ripng.configure(settings.ripng, ports(|it| it.ripng.is_some()), rib);
        let loadng = self.loadng.configure(settings.loadng, ports(|it| it.loadng.is_some()), rib);
        ospf.and(ripng).and(loadng)
    }

    /// `link` says how the port now is, given how a protocol last heard of it.
    pub fn follow(&self, port: PortId, name: &str, link: &dyn Fn(&LinkState) -> LinkState) {
        self.ospf.follow(port, name, link);
        self.ripng.follow(port, name, link);
        self.loadng.follow(port, name, link);
    }

    /// Returns once those that are running have shown that they are not stuck.
    pub fn await_threads(&self) {
        drop([self.ospf.call(|_| ()), self.ripng.call(|_| ()), self.loadng.call(|_| ())]);
    }

    pub fn withdraw(&self) {
        self.loadng.withdraw();
        self.ripng.withdraw();
        self.ospf.withdraw();
    }
}

pub struct Slot<P> {
    service: RwLock<Option<Handle<P>>>,
    /// Its ports, as it last heard of them.
    links: Mutex<BTreeMap<PortId, LinkState>>,
}

impl<P> Default for Slot<P> {
    fn default() -> Self {
        Self { service: RwLock::default(), links: Mutex::default() }
    }
}

impl<P: Protocol> Slot<P> {
    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut P) -> T + Send + 'static,
    ) -> Result<T> {
        let service = self.service.read().unwrap_or_else(PoisonError::into_inner);
        let service = service.as_ref().with_context(|| {
            format!("{} is not running: no port has `{} = {{}}`", P::NAME, P::NAME.to_lowercase())
        })?;
        Ok(service.call(work))
    }

    fn links(&self) -> MutexGuard<'_, BTreeMap<PortId, LinkState>> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn configure(
        &self,
        config: Option<P::Config>,
        ports: Vec<PortId>,
        rib: &Handle<RibService>,
    ) -> Result<()> {
        let mut links = self.links();
        let mut service = self.service.write().unwrap_or_else(PoisonError::into_inner);
        let (stays, to_start) = match (&*service, config) {
            (Some(running), Some(config)) => {
                let lost: Vec<PortId> = links
                    .extract_if(.., |port, _| !ports.contains(port))
                    .map(|(port, _)| port)
                    .collect();
                let refused = running.call(move |service| {
                    // In this order, it can say goodbye on the ports that it leaves.
                    let refused = service.reconfigure(config);
                    lost.into_iter().for_each(|port| drop(service.set_link(port, None)));
                    refused
                });
                (refused.is_none(), refused)
            }
            (_, config) => (false, config),
        };
        if let Some(old) = service.take_if(|_| !stays) {
            P::withdraw(&old);
            old.finish();
            links.clear();
        }
        if let Some(config) = to_start {
            *service =
                Some(P::spawn(config, rib).with_context(|| format!("cannot start {}", P::NAME))?);
        }
        ports.into_iter().for_each(|port| _ = links.entry(port).or_default());
        Ok(())
    }

    fn follow(&self, port: PortId, name: &str, link: &dyn Fn(&LinkState) -> LinkState) {
        let mut links = self.links();
        let Some(known) = links.get_mut(&port) else { return };
        let link = link(known);
        if link != *known {
            *known = link.clone();
            if let Ok(Err(error)) = self.call(move |service| service.set_link(port, link)) {
                *known = None;
                warn!("{name}: cannot join {}'s groups: {error}", P::NAME);
            }
        }
    }

    fn withdraw(&self) {
        self.service.read().unwrap_or_else(PoisonError::into_inner).iter().for_each(P::withdraw);
    }
}
