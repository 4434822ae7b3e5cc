//! The tables of `rbridge show loadng`.

use anyhow::Result;

use crate::daemon::Daemon;
use crate::table::Table;

impl Daemon {
    pub(in crate::daemon) fn discover(&self, _: crate::config::Address) -> Result<Table> {
        self.show_loadng(None)
    }

    pub(super) fn show_loadng(&self, _part: Option<&str>) -> Result<Table> {
        self.protocols.loadng.call(|_| Table::new([], []))
    }
}
