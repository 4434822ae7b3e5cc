//! `rbridge show groups` and `rbridge show queriers`.

use std::time::Instant;

use control::mld::{Filter, Link};
use control::wmrp::Wmrp;
use fib::PortId;
use serde_json::{Value, json};
use wire::Vlan;
use wire::mld::Version;

use super::vlan;
use crate::daemon::Daemon;
use crate::table::Table;

/// What was seen of a link, with its port, its VLAN, and whether a router is there if it is the mesh's.
type Seen<T> = (PortId, Vlan, Option<bool>, T);

impl Daemon {
    fn on_links<T: Send + 'static>(&self, view: fn(&Link, Instant) -> T) -> Vec<Seen<T>> {
        let mut seen: Vec<Seen<T>> = self.rib.call(move |rib| {
            let links = rib.router().multicast_links();
            links.map(|(port, link)| (port, Vlan::NONE, None, view(link, Instant::now()))).collect()
        });
        seen.extend(self.wmrp.call(move |service| {
            let links = service.wmrp().multicast().links();
            links
                .map(|(port, vlan, link, router)| {
                    (port, vlan, Some(router), view(link, Instant::now()))
                })
                .collect::<Vec<Seen<T>>>()
        }));
        seen
    }

    pub(super) fn show_groups(&self) -> Table {
        let mode = |filter: &Filter| json!(if filter.excludes() { "exclude" } else { "include" });
        let links = self.on_links(|link, now| link.groups(now).collect::<Vec<_>>());
        let local = links.into_iter().flat_map(|(port, tag, _, groups)| {
            groups.into_iter().map(move |it| {
                let expires_in = it.expires_in.or(it
                    .sources
                    .iter()
                    .filter_map(|source| source.expires_in)
                    .max());
                [
                    json!(it.group),
                    vlan(tag),
                    json!(self.port_name(port)),
                    Value::Null,
                    mode(&it.filter),
                    json!(it.filter.sources()),
                    version(it.version),
                    json!(it.is_static),
                    json!(expires_in.map(|left| left.as_secs())),
                ]
            })
        });
        let wishes = self.view_wmrp(|wmrp: &Wmrp, _| wmrp.multicast().wishes().collect::<Vec<_>>());
        let remote = wishes.into_iter().map(|(node, (tag, group), filter)| {
            let group = if group.is_unspecified() { json!("*") } else { json!(group) };
            [
                group,
                vlan(tag),
                Value::Null,
                json!(node.get()),
                mode(&filter),
                json!(filter.sources()),
                Value::Null,
                Value::Null,
                Value::Null,
            ]
        });
        Table::new(
            [
                "group",
                "vlan",
                "port",
                "node_id",
                "mode",
                "sources",
                "version",
                "static",
                "expires_s",
            ],
            local.chain(remote),
        )
    }

    pub(super) fn show_queriers(&self) -> Table {
        let rows = self.on_links(Link::querier).into_iter().map(|(port, tag, router, it)| {
            [
                json!(self.port_name(port)),
                vlan(tag),
                json!(it.querier),
                json!(it.is_self),
                json!(router),
                version(it.version),
                json!(it.robustness),
                json!(it.query_interval.as_secs_f64()),
                json!(it.next_query_in.as_secs()),
            ]
        });
        Table::new(
            [
                "port",
                "vlan",
                "querier",
                "is_self",
                "router",
                "version",
                "robustness",
                "query_interval_s",
                "next_query_s",
            ],
            rows,
        )
    }
}

fn version(version: Version) -> Value {
    json!(if version == Version::V1 { 1 } else { 2 })
}
