//! Telling OSPF of its ports and their addresses.

use std::collections::BTreeMap;

use control::ospf::Link;
use control::router::Address;
use control::runtime::Handle;
use control::runtime::ospf::OspfService;
use fib::PortId;
use ipnet::Ipv6Net;
use tracing::warn;

use super::Port;
use crate::config::Config;

pub(super) struct OspfLinks {
    service: Handle<OspfService>,
    /// As the service last heard them, each with its interface index.
    links: BTreeMap<PortId, Option<(u32, Link)>>,
}

impl OspfLinks {
    pub fn new(config: &Config, service: Handle<OspfService>) -> Self {
        let ports = config.ports().into_iter().enumerate().filter(|(_, port)| port.ospf.is_some());
        Self { service, links: ports.map(|(index, _)| (PortId::new(index), None)).collect() }
    }

    pub fn follow(&mut self, port: &Port, addresses: &[Address]) {
        let Some(known) = self.links.get_mut(&port.id) else { return };
        let own = addresses.iter().filter(|it| it.port == Some(port.id) && !it.tentative);
        let (local, routable): (Vec<&Address>, _) =
            own.partition(|it| it.address.is_unicast_link_local());
        // The one in use stays so for as long as it lasts.
        let in_use = known.as_ref().and_then(|(_, link)| link.source);
        let source = local.iter().map(|it| it.address).min_by_key(|it| (Some(*it) != in_use, *it));
        let with_length = |it: &&Address| {
            let on_link = it.prefix.filter(|prefix| prefix.contains(&it.address));
            Ipv6Net::new_assert(it.address, on_link.map_or(128, |prefix| prefix.prefix_len()))
        };
        let mut addresses: Vec<Ipv6Net> = routable.iter().map(with_length).collect();
        addresses.sort_unstable();
        let up = port.entry.filter(|_| port.is_up());
        let link = up.map(|it| (it.ifindex, Link { mtu: it.mtu, source, addresses }));
        if link != *known {
            let (id, told) = (port.id, link.clone());
            match self.service.call(move |service| service.set_link(id, told)) {
                Ok(()) => *known = link,
                Err(error) => {
                    *known = None;
                    warn!("{}: cannot join OSPF's groups: {error}", port.name);
                }
            }
        }
    }
}
