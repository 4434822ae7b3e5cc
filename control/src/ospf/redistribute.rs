//! Which routes from other sources this router advertises.

use std::time::Instant;

use ipnet::Ipv6Net;

use super::{Ospf, Redistributed, Redistribution, routes};
use crate::router::{Exported, Path};

impl Ospf {
    /// Advertises a route from another source, or with `None` withdraws it.
    pub fn redistribute(&mut self, now: Instant, prefix: Ipv6Net, route: Option<Redistributed>) {
        match route.filter(|_| routes::is_routable(prefix)) {
            Some(route) => self.redistributed.insert(prefix, route),
            None => self.redistributed.remove(&prefix),
        };
        self.calculation.request(now);
    }

    /// Acts on what differs between the `old` settings and the configured ones.
    pub(super) fn change_redistribution(&mut self, now: Instant, old: &Redistribution) {
        let Redistribution { from_rib, default_route } = &self.config.redistribution;
        // The RIB then sends every route again, so each gets its new metric and tag.
        self.must_subscribe |= *from_rib != old.from_rib;
        if *default_route != old.default_route {
            self.redistribute(now, Ipv6Net::default(), default_route.or(self.default_from_rib));
        }
    }

    pub(super) fn redistribute_from_rib(&mut self, now: Instant, changes: Exported) {
        for (prefix, route) in changes {
            let Redistribution { from_rib, default_route } = &self.config.redistribution;
            let mut route = route.and_then(|route| {
                let via = match *route.target.paths() {
                    [Path::Gateway(_, via)] => Some(via),
                    _ => None,
                };
                let (_, configured) =
                    from_rib.iter().find(|(export, _)| export.sources.contains(&route.source))?;
                let tag = configured.tag.or((route.tag != 0).then_some(route.tag));
                Some(Redistributed { via, tag, ..*configured })
            });
            if prefix.prefix_len() == 0 {
                self.default_from_rib = route;
                route = default_route.or(route);
            }
            self.redistribute(now, prefix, route);
        }
    }
}
