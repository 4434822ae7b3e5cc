//! Multicast Listener Discovery: which links want which streams.
//! Bare section numbers are RFC 3810's.
//!
//! A [`Link`] is the router's side of the protocol on one link (7): a routed port,
//! or one VLAN of an access port. It holds the `election`, and the state of each
//! `group` that has listeners, and tells its owner whenever a group's [`Filter`]
//! changes. A [`Listener`] is the host's side (6).
//!
//! A [`Router`] joins a `Link` for each routed port into forwarding `entries`, and
//! reports their merged filters through a `Listener` on its upstream port (RFC 4605).
//!
//! A [`Mesh`] does the same for a mesh node's access ports and the tree.
//!
//! All four are driven alike: give them an input, call `poll`, take their output
//! until there is none, and call `poll` again at the time that it returned.

mod access;
mod config;
mod deadlines;
mod election;
mod entries;
mod filter;
mod group;
mod interests;
mod link;
mod listener;
mod membership;
mod mesh;
mod router;
mod view;

pub use access::{AccessSettings, Mode};
pub use config::{Interface, Settings};
pub use entries::{Change, Key};
pub use filter::Filter;
pub use link::{Event, Link, Warning};
pub use listener::{Listener, SourceRequired};
pub use mesh::{Mesh, MeshOutput};
pub use router::{Output, Port, Router};
pub use view::{GroupView, QuerierView, SourceView};
