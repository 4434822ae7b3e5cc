//! A port and its addresses, as the routing protocols see them.

use control::router::{Address, Link};
use ipnet::Ipv6Net;

use super::Port;
use crate::daemon::protocols::LinkState;

pub(super) fn describe(port: &Port, addresses: &[Address], known: &LinkState) -> LinkState {
    let entry = port.entry.filter(|_| port.is_up())?;
    let own = addresses.iter().filter(|it| it.port == Some(port.id) && !it.tentative);
    let (local, routable): (Vec<&Address>, _) =
        own.partition(|it| it.address.is_unicast_link_local());
    // The link-local source address stays the same for as long as the port has it.
    let in_use = known.as_ref().and_then(|(_, link)| link.source);
    let source = local.iter().map(|it| it.address).min_by_key(|it| (Some(*it) != in_use, *it));
    let with_length = |it: &&Address| {
        let on_link = it.prefix.filter(|prefix| prefix.contains(&it.address));
        Ipv6Net::new_assert(it.address, on_link.map_or(128, |prefix| prefix.prefix_len()))
    };
    let mut addresses: Vec<Ipv6Net> = routable.iter().map(with_length).collect();
    addresses.sort_unstable();
    Some((entry.ifindex, Link { mtu: entry.mtu, source, addresses }))
}
