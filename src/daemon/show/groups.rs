//! `rbridge show groups` and `rbridge show queriers`.

use std::time::Instant;

use control::mld::{Filter, Link};
use control::wmrp::Wmrp;
use fib::PortId;
use wire::Vlan;
use wire::mld::Version;

use super::vlan_id;
use crate::daemon::Daemon;
use crate::rows::{GroupRow, QuerierRow};
use crate::table::Table;

/// An MLD link's port, its VLAN, whether it has a multicast router (`None` on a routed port), and a view of it.
type LinkView<T> = (PortId, Vlan, Option<bool>, T);

impl Daemon {
    fn on_links<T: Send + 'static>(&self, view: fn(&Link, Instant) -> T) -> Vec<LinkView<T>> {
        let mut views: Vec<LinkView<T>> = self.on_router(move |router, now| {
            let links = router.multicast_links();
            links.map(|(port, link)| (port, Vlan::NONE, None, view(link, now))).collect()
        });
        let in_mesh: Vec<LinkView<T>> = self.view_wmrp(move |wmrp, now| {
            let links = wmrp.multicast().links();
            links
                .map(|(port, vlan, it, router)| (port, vlan, Some(router), view(it, now)))
                .collect()
        });
        views.extend(in_mesh);
        views
    }

    pub(super) fn show_groups(&self) -> Table {
        let links = self.on_links(|link, now| link.groups(now).collect::<Vec<_>>());
        let local = links.into_iter().flat_map(|(port, vlan, _, groups)| {
            groups.into_iter().map(move |it| {
                let last_source = it.sources.iter().filter_map(|source| source.expires_in).max();
                GroupRow {
                    port: self.port_name(port),
                    version: Some(version(it.version)),
                    r#static: Some(it.is_static),
                    expires_s: it.expires_in.or(last_source).map(|left| left.as_secs()),
                    ..group_row(it.group.to_string(), vlan, &it.filter)
                }
            })
        });
        let remote =
            self.view_wmrp(|wmrp: &Wmrp, _| wmrp.multicast().remote_filters().collect::<Vec<_>>());
        let remote = remote.into_iter().map(|(node, (vlan, group), filter)| {
            let group = if group.is_unspecified() { "*".into() } else { group.to_string() };
            GroupRow { node_id: Some(node.get()), ..group_row(group, vlan, &filter) }
        });
        Table::of(local.chain(remote))
    }

    pub(super) fn show_queriers(&self) -> Table {
        let links = self.on_links(Link::querier);
        Table::of(links.into_iter().map(|(port, vlan, router, it)| QuerierRow {
            port: self.port_name(port),
            vlan: vlan_id(vlan),
            querier: it.querier,
            is_self: it.is_self,
            router,
            version: version(it.version),
            robustness: it.robustness,
            query_interval_s: it.query_interval.as_secs_f64(),
            next_query_s: it.next_query_in.as_secs(),
        }))
    }
}

/// The columns that local and remote groups share.
fn group_row(group: String, vlan: Vlan, filter: &Filter) -> GroupRow {
    let mode = if filter.excludes() { "exclude" } else { "include" }.into();
    let sources = filter.sources().clone();
    GroupRow { group, vlan: vlan_id(vlan), mode, sources, ..GroupRow::default() }
}

fn version(version: Version) -> u8 {
    if version == Version::V1 { 1 } else { 2 }
}
