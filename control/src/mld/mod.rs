//! Multicast Listener Discovery: which links want which streams.
//! Bare section numbers are RFC 3810's.
//!
//! A [`Link`] is the router's side of the protocol on one link (7): a routed port,
//! or one VLAN of an access port. It holds the `election`, and the state of each
//! `group` that has listeners, and tells its owner whenever a group's [`Filter`]
//! changes. A [`Listener`] is the host's side (6).
//!
//! A [`Router`] joins a `Link` for each routed port into forwarding `entries`, and
//! reports their merged wishes through a `Listener` on its upstream port (RFC 4605).
//!
//! All three are driven alike: give them an input, call `poll`, take their output
//! until there is none, and call `poll` again at the time that it returned.

mod deadlines;
mod election;
mod entries;
mod filter;
mod group;
mod link;
mod listener;
mod membership;
mod router;
mod settings;
mod view;

use std::net::Ipv6Addr;

pub use entries::{Change, Key};
pub use filter::Filter;
pub use link::{Event, Link, Warning};
pub use listener::{Listener, SourceRequired};
pub use router::{Output, Port, Router};
pub use settings::{Interface, Settings};
pub use view::{GroupView, QuerierView, SourceView};

const LINK_LOCAL_SCOPE: u8 = 2;

fn scope(group: Ipv6Addr) -> u8 {
    group.octets()[1] & 0xf
}

/// Whether MLD speaks of this group at all (6).
fn is_reportable(group: Ipv6Addr) -> bool {
    group.is_multicast() && scope(group) >= LINK_LOCAL_SCOPE && group != wire::mld::ALL_NODES
}

/// Whether packets to this group may leave their link (RFC 4291, 2.7).
fn is_routable(group: Ipv6Addr) -> bool {
    scope(group) > LINK_LOCAL_SCOPE
}
