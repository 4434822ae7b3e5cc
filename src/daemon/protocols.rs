//! The routing protocols, each of which runs only while a port has it.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Instant;

use anyhow::{Context, Result};
use control::Protocol;
use control::router::Link;
use fib::PortId;
use runtime::rib::RibService;
use runtime::{Driver, Handle};
use tracing::warn;

use crate::config::{Config, DeriveId, Files, Port};

/// An interface index, and the link on that interface. A port that is down has `None`.
pub type LinkState = Option<(u32, Link)>;

control::with_protocols!(($($name:ident $module:ident $rest:tt,)*) => {
    /// What a configuration asks of each protocol.
    pub struct Settings {
        $($module: Option<<control::$module::$name as Protocol>::Config>,)*
        ports: Vec<Port>,
    }

    impl Settings {
        pub fn read(config: &Config, files: &mut Files, derive_id: DeriveId) -> Result<Self> {
            Ok(Self {
                $($module: config.protocol_settings::<control::$module::$name>(files, derive_id)?,)*
                ports: config.ports(),
            })
        }
    }

    #[derive(Default)]
    pub struct Protocols {
        $(pub $module: Slot<control::$module::$name>,)*
    }

    impl Protocols {
        /// Starts, changes or stops each protocol. The caller must then report every port's link.
        pub fn configure(&self, settings: Settings, rib: &Handle<RibService>) -> Result<()> {
            [$(self.$module.configure(settings.$module, &settings.ports, rib)),*].into_iter().collect()
        }

        /// `link` returns the port's state, given the state that a protocol last heard of.
        pub fn follow(&self, port: PortId, name: &str, link: &dyn Fn(&LinkState) -> LinkState) {
            $(self.$module.follow(port, name, link);)*
        }

        /// Returns once the running protocols have shown that they are not stuck.
        pub fn await_threads(&self) {
            $(drop(self.$module.call(|_| ()));)*
        }

        /// Withdraws the protocols from the network, in the reverse order of the list.
        pub fn withdraw(&self) {
            let steps: &[&dyn Fn()] = &[$(&|| self.$module.withdraw()),*];
            steps.iter().rev().for_each(|withdraw| withdraw());
        }
    }
});

/// A protocol's driver, while the protocol runs.
pub struct Slot<P> {
    driver: RwLock<Option<Handle<Driver<P>>>>,
    /// The protocol's ports, in the state that it last heard of.
    links: Mutex<BTreeMap<PortId, LinkState>>,
}

impl<P> Default for Slot<P> {
    fn default() -> Self {
        Self { driver: RwLock::default(), links: Mutex::default() }
    }
}

impl<P: Protocol> Slot<P> {
    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Driver<P>) -> T + Send + 'static,
    ) -> Result<T> {
        let driver = self.driver.read().unwrap_or_else(PoisonError::into_inner);
        let driver = driver.as_ref().with_context(|| {
            format!("{} is not running: no port has `{} = {{}}`", P::NAME, P::SOURCE.name())
        })?;
        Ok(driver.call(work))
    }

    /// Reads the protocol's state.
    pub fn view<T: Send + 'static>(&self, view: fn(&P, Instant) -> T) -> Result<T> {
        self.call(move |driver| view(&driver.protocol, Instant::now()))
    }

    fn links(&self) -> MutexGuard<'_, BTreeMap<PortId, LinkState>> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn configure(
        &self,
        config: Option<P::Config>,
        ports: &[Port],
        rib: &Handle<RibService>,
    ) -> Result<()> {
        let ports: Vec<PortId> =
            ports.iter().filter(|it| it.runs(P::SOURCE)).map(Port::id).collect();
        let mut links = self.links();
        let mut driver = self.driver.write().unwrap_or_else(PoisonError::into_inner);
        let (stays, to_start) = match (&*driver, config) {
            (Some(running), Some(config)) => {
                let lost: Vec<PortId> = links
                    .extract_if(.., |port, _| !ports.contains(port))
                    .map(|(port, _)| port)
                    .collect();
                let refused = running.call(move |driver| {
                    // In this order, the protocol can say goodbye on the ports that it leaves.
                    let refused = driver.reconfigure(config);
                    lost.into_iter().for_each(|port| drop(driver.set_link(port, None)));
                    refused
                });
                (refused.is_none(), refused)
            }
            (_, config) => (false, config),
        };
        if let Some(old) = driver.take_if(|_| !stays) {
            Driver::withdraw(&old);
            old.finish();
            links.clear();
        }
        if let Some(config) = to_start {
            *driver = Some(
                Driver::spawn(config, rib).with_context(|| format!("cannot start {}", P::NAME))?,
            );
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
            if let Ok(Err(error)) = self.call(move |driver| driver.set_link(port, link)) {
                *known = None;
                warn!("{name}: cannot join {}'s groups: {error}", P::NAME);
            }
        }
    }

    fn withdraw(&self) {
        self.driver
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .for_each(Driver::withdraw);
    }
}
