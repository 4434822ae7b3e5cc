//! The daemon's side of `rbridge loadng discover`.

use std::time::Instant;

use anyhow::{Context, Result, bail};
use control::Outcome;
use control::loadng::Loadng;

use super::Daemon;
use crate::config::Address;
use crate::table::Table;

impl Daemon {
    pub(super) fn discover(&self, Address(address): Address) -> Result<Table> {
        let discovery = self.protocols.loadng.call(move |driver| {
            driver
                .protocol
                .discover(Instant::now(), address)
                .map(|()| driver.await_discovery(address))
        })?;
        let outcome = discovery.with_context(|| format!("cannot look for {address}"))?;
        let outcome = outcome.and_then(|it| it.recv().ok()).context("LOADng has stopped")?;
        if let Outcome::Unanswered { requests } = outcome {
            bail!(
                "found no route to {address}: nobody answered {requests} RREQs; \
                 see `rbridge show loadng counters` here and at the neighbours"
            );
        }
        let mut routes = self.protocols.loadng.view(Loadng::routes)?;
        routes.retain(|it| it.destination == address && it.bidirectional);
        Ok(self.loadng_route_table(routes))
    }
}
