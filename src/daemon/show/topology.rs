//! The table of `rbridge show topology`.

use crate::daemon::Daemon;
use crate::table::Table;

impl Daemon {
    pub(super) fn show_topology(&self) -> Table {
        Table::new([], [])
    }
}
