//! The control socket. A client sends one request as JSON and closes its half;
//! the daemon answers with a table or an error, or with a `stream`. Only `rbridge` itself uses this protocol.

mod server;
mod stream;

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::config::{Address, Id, Prefix, Route};
use crate::table::Table;
pub use server::Server;
pub use stream::{Item, Sink, Streamer, Subscription, Watch};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

control::with_protocols!(($($name:ident $module:ident ($preference:literal, $help:literal),)*) => {
    #[derive(Clone, Copy, Debug, ValueEnum, Serialize, Deserialize)]
    pub enum TableName {
        /// This node's ID, and whether another has it
        Status,
        /// The ports, and which engine serves each
        Ports,
        /// The Rbridges heard on each port, and the quality of the links to them
        #[value(alias = "neighbours")]
        Neighbors,
        /// Every other reachable Rbridge, and the way to it
        Nodes,
        /// Every link of the mesh
        Topology,
        /// Where each terminal is
        Terminals,
        /// Which terminal holds each IP address
        Bindings,
        /// The IPv6 routes
        Routes,
        /// The link-layer addresses of next hops and hosts on routed ports
        NeighborCache,
        /// How full the IPv6 lookup table is
        Fib,
        /// The multicast groups that each port and each other Rbridge wants
        Groups,
        /// Who sends the MLD queries on each port
        Queriers,
        /// Frames by port, engine and fate
        Counters,
        $(#[value(help = $help)] $name,)*
    }
});

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// A protocol has several tables, of which the word chooses one.
    Show(TableName, Option<String>),
    Discover(Address),
    Reload,
    /// What is wrong with the box and its ports, for `doctor`.
    Problems,
    /// The answer is a stream.
    Watch(Watch),
    AddRoute(Route),
    DeleteRoutes(Vec<Prefix>),
    GetRoute(Address),
    Ping {
        node: Id,
        ttl: u8,
        flow: u8,
    },
    /// The route's own prefix is not used.
    LoadRoutes {
        prefixes: Vec<Prefix>,
        route: Route,
        mirror: bool,
    },
}

pub type Answer = dyn Fn(Request) -> Result<Table> + Send + Sync;
type Response = Result<Table, String>;

fn connect(path: &Path) -> Result<UnixStream> {
    let shown = path.display();
    UnixStream::connect(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            anyhow!(
                "no daemon is listening at {shown}: start one with `rbridge run`, or give --socket"
            )
        }
        ErrorKind::PermissionDenied => {
            anyhow!("{shown} is for root and the daemon's control.group only: use sudo")
        }
        _ => anyhow!("cannot connect to {shown}: {error}"),
    })
}

fn send(mut stream: &UnixStream, request: &Request) -> Result<()> {
    // A route discovery takes as long as the daemon's settings say.
    stream
        .set_read_timeout((!matches!(request, Request::Discover(_))).then_some(ANSWER_TIMEOUT))?;
    stream.write_all(&serde_json::to_vec(request)?)?;
    Ok(stream.shutdown(Shutdown::Write)?)
}

pub fn show(path: &Path, table: TableName) -> Result<Table> {
    ask(path, &Request::Show(table, None))
}

pub fn ask(path: &Path, request: &Request) -> Result<Table> {
    let mut stream = connect(path)?;
    let mut exchange = || -> Result<Response> {
        send(&stream, request)?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer)?;
        Ok(serde_json::from_slice(&answer)?)
    };
    exchange()
        .with_context(|| format!("the daemon at {} did not answer", path.display()))?
        .map_err(|error| anyhow!(error))
}
