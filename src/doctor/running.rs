//! What a running daemon knows, and nobody else can.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::Result;
use runtime::netlink::Netlink;
use serde::Deserialize;

use super::report::Report;
use crate::config::Role;
use crate::daemon::Problem;
use crate::socket::{self, Request, TableName};

/// A row of `show ports`.
#[derive(Deserialize)]
pub struct Served {
    pub port: String,
    role: Role,
    pub state: String,
    mac: Option<String>,
    pub xdp_mode: Option<String>,
    pub tx_path: Option<String>,
    pub tx_way: Option<String>,
    pub notes: Vec<String>,
}

/// A row of `show neighbors`.
#[derive(Deserialize)]
pub struct Neighbor {
    pub node_id: u32,
    pub port: String,
    pub state: String,
    /// The MTU of the neighbour's port.
    pub mtu: u16,
    /// What the link was measured to pass. A daemon of an earlier version does not measure.
    pub link_mtu: Option<u16>,
    pub mtu_state: Option<String>,
}

pub struct Running {
    pub served: Vec<Served>,
    pub neighbors: Vec<Neighbor>,
    pub problems: Vec<Problem>,
}

impl Running {
    /// `None` if no daemon is there. Fails if one is there and cannot be asked.
    pub fn ask(socket: &Path, report: &mut Report) -> Result<Option<Self>> {
        let (check, shown) = (report.host("daemon"), socket.display());
        if let Err(error) = UnixStream::connect(socket)
            && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
        {
            check.ok(format!("none is running at {shown}"));
            return Ok(None);
        }
        let show = |table: TableName| socket::ask(socket, &Request::Show(table, None));
        let status = show(TableName::Status)?.objects().pop().unwrap_or_default();
        let id = &status["node_id"];
        if status["id_conflict"] == true {
            check.warning(format!("another node has the ID {id} too"), "change `node_id` on one");
        } else {
            check.ok(format!("node {id} is running at {shown}"));
        }
        let served = show(TableName::Ports)?.parse()?;
        // A daemon of an earlier version does not know this request.
        let problems: Vec<Problem> =
            socket::ask(socket, &Request::Problems).unwrap_or_default().parse()?;
        problems.iter().filter(|it| it.port.is_none()).for_each(|it| report.add(it));
        Ok(Some(Self { served, neighbors: show(TableName::Neighbors)?.parse()?, problems }))
    }

    /// Whether its ports are the interfaces that have their names here.
    pub fn is_in_this_namespace(&self, netlink: &mut Netlink) -> bool {
        self.served.iter().filter(|it| it.mac.is_some()).all(|it| {
            let here = netlink.interface(&it.port).ok().flatten();
            here.and_then(|it| it.mac).map(|mac| mac.to_string()) == it.mac
        })
    }

    /// The name and the role of each port. Its configured MTU is not known.
    pub fn ports(&self) -> Vec<(String, fib::Role, Option<u16>)> {
        self.served.iter().map(|it| (it.port.clone(), it.role.into(), None)).collect()
    }
}
