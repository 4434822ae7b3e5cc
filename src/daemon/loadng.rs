//! The daemon's side of `rbridge loadng discover`.

use anyhow::{Context, Result, bail};
use control::loadng::{Loadng, Outcome};

use super::Daemon;
use crate::config::Address;
use crate::table::Table;

impl Daemon {
    pub(super) fn discover(&self, Address(address): Address) -> Result<Table> {
        let search = self.protocols.loadng.call(move |service| service.discover(address))?;
        let search = search.with_context(|| format!("cannot look for {address}"))?;
        if let Outcome::Unanswered { requests } = search.recv().context("LOADng has stopped")? {
            bail!(
                "found no route to {address}: nobody answered {requests} RREQs; \
                 see `rbridge show loadng counters` here and at the neighbours"
            );
        }
        let mut routes = self.view_loadng(Loadng::routes)?;
        routes.retain(|it| it.destination == address && it.bidirectional);
        Ok(self.loadng_route_table(routes))
    }
}
