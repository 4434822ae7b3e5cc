//! The table of `rbridge show topology`.

use serde_json::json;

use crate::daemon::Daemon;
use crate::table::Table;

impl Daemon {
    pub(super) fn show_topology(&self) -> Table {
        let links = self.view(|wmrp, _| wmrp.links()).into_iter();
        let rows = links.map(|([a, b], cost)| [json!(a.get()), json!(b.get()), json!(cost)]);
        Table::new(["source", "target", "cost"], rows)
    }
}
