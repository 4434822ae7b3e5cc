//! The facts that only a running daemon has.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::Result;
use runtime::netlink::Netlink;

use super::report::Report;
use crate::rows::{NeighborRow, PortRow, Problem, StatusRow};
use crate::socket::{self, Request, TableName};

pub struct Running {
    pub ports: Vec<PortRow>,
    pub neighbors: Vec<NeighborRow>,
    pub problems: Vec<Problem>,
}

impl Running {
    /// `None` if no daemon is there. Fails if a daemon is there and cannot be asked.
    pub fn ask(socket: &Path, report: &mut Report) -> Result<Option<Self>> {
        let check = report.host("daemon");
        let shown = socket.display();
        if let Err(error) = UnixStream::connect(socket)
            && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
        {
            check.ok(format!("none is running at {shown}"));
            return Ok(None);
        }
        let show = |table: TableName| socket::show(socket, table);
        let StatusRow { node_id: id, id_conflict, .. } = show(TableName::Status)?.only_row()?;
        if id_conflict {
            check.warning(format!("another node has the ID {id} too"), "change `node_id` on one");
        } else {
            check.ok(format!("node {id} is running at {shown}"));
        }
        let ports = show(TableName::Ports)?.parse()?;
        // A daemon of an earlier version does not know this request.
        let problems: Vec<Problem> =
            socket::ask(socket, &Request::Problems).unwrap_or_default().parse()?;
        problems.iter().filter(|it| it.port.is_none()).for_each(|it| report.add(it));
        Ok(Some(Self { ports, neighbors: show(TableName::Neighbors)?.parse()?, problems }))
    }

    /// Whether the daemon's ports are the interfaces of the same names in this network namespace.
    pub fn is_in_this_namespace(&self, netlink: &mut Netlink) -> bool {
        self.ports.iter().filter(|it| it.mac.is_some()).all(|it| {
            let here = netlink.interface(&it.port).ok().flatten();
            here.and_then(|it| it.mac).map(|mac| mac.to_string()) == it.mac
        })
    }
}
