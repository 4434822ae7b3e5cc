//! The tables of `rbridge show ripng`.

use anyhow::Result;

use crate::daemon::Daemon;
use crate::table::Table;

impl Daemon {
    pub(super) fn show_ripng(&self, _part: Option<&str>) -> Result<Table> {
        self.protocols.ripng.call(|_| Table::new([], []))
    }
}
