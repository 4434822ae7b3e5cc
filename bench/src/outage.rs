//! How long a 1 kHz stream stops when a link fails or its receiver moves.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use lab::{Host, Lab, Process, Tap, traffic};
use wire::Mac;

use crate::rig::enable_gro;
use crate::{Product, frames};

const TIMEOUT: Duration = Duration::from_secs(60);
/// The node IDs, as in the thesis. The stream goes from the first node to the last.
const IDS: [u16; 3] = [1, 5, 9];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkFailure {
    Carrier,
    BothWays,
    /// The link loses frames only in the stream's direction.
    OneWay,
}

/// Three nodes, each cabled to the others. The first and the last each have a terminal, and their
/// link runs through a bridge.
pub struct Triangle {
    _daemons: Vec<Process>,
    bridge: Host,
    sender: Host,
    receiver: Host,
    address: IpAddr,
    _lab: Lab,
}

impl Triangle {
    /// With no product, the nodes are Linux routers that run babeld with its defaults.
    pub fn new(product: Option<&Product>) -> Result<Self> {
        match product {
            Some(_) => Self::start(product),
            // Now and then babeld has not settled on the direct paths within the timeout. A repair
            // from that state would be unfair to it, so it gets a second start.
            None => Self::start(None).or_else(|_| Self::start(None)),
        }
    }

    fn start(product: Option<&Product>) -> Result<Self> {
        let mut lab = Lab::new("rbbench")?;
        let nodes =
            IDS.map(|id| lab.host(&format!("n{id}"))).into_iter().collect::<Result<Vec<Host>>>()?;
        let (bridge, sender, receiver) =
            (lab.host("bridge")?, lab.host("sender")?, lab.host("receiver")?);
        nodes.iter().try_for_each(|node| node.sysctl("ipv6/conf/default/accept_dad", "0"))?;
        lab::cable((&nodes[0], "to5"), (&nodes[1], "to1"))?;
        lab::cable((&nodes[1], "to9"), (&nodes[2], "to5"))?;
        join(&bridge, &[(&nodes[0], "to9"), (&nodes[2], "to1")])?;
        let subnet = |id: u16| if product.is_some() { 1 } else { id };
        for (terminal, node, id) in [(&sender, &nodes[0], 1), (&receiver, &nodes[2], 9)] {
            lab::cable((node, "lan"), (terminal, "eth0"))?;
            terminal.ip(&format!("address add fd00:{}::{id}/64 dev eth0 nodad", subnet(id)))?;
            if product.is_none() {
                node.ip(&format!("address add fd00:{id}::a/64 dev lan nodad"))?;
                terminal.ip(&format!("route add fd00::/16 via fd00:{id}::a"))?;
            }
        }
        // If babeld finds no address on a link, it does not look again for a long time.
        for node in nodes.iter().filter(|_| product.is_none()) {
            lab::wait_for("link-local addresses", TIMEOUT, || {
                let addresses = node.ip("-6 -oneline address show scope link -tentative").ok()?;
                (addresses.lines().filter(|it| it.contains(": to")).count() == 2).then_some(())
            })?;
        }
        let start = |index: usize| {
            let (node, id) = (&nodes[index], IDS[index]);
            let cores =
                IDS.into_iter().filter(|other| *other != id).map(|other| format!("to{other}"));
            match product {
                Some(product) => {
                    let cores: String = cores.map(|port| format!(" --core {port}")).collect();
                    product.run(&lab, node, &format!("--node-id {id} --access lan{cores}"))
                }
                None => {
                    let file = |extension: &str| lab.folder().join(format!("{id}.{extension}"));
                    let mut babeld = node.command("babeld");
                    babeld.args(["-c", "/dev/null", "-C", "redistribute ip fd00::/16 allow"]);
                    babeld.arg("-I").arg(file("pid")).arg("-S").arg(file("state")).args(cores);
                    Process::spawn(&mut babeld, &file("log"))
                }
            }
        };
        let routes = |(node, to, port): (usize, u16, &str)| {
            nodes[node]
                .ip(&format!("route get fd00:{to}::{to}"))
                .is_ok_and(|route| route.contains(port))
        };
        let mut daemons = vec![start(0)?, start(2)?];
        if product.is_none() {
            // babeld can stay on the indirect path for minutes, if it learns that path first.
            lab::wait_until("the direct link", TIMEOUT, || {
                routes((0, 9, "to9")) && routes((2, 1, "to1"))
            })?;
        }
        daemons.push(start(1)?);
        let address = Ipv6Addr::new(0xfd00, subnet(9), 0, 0, 0, 0, 0, 9);
        // Wait until the direct link is in use, and the indirect path is known.
        lab::wait_for("the triangle to form", TIMEOUT, || {
            let formed = match product {
                Some(product) => product
                    .show(&lab, &nodes[0], "nodes")
                    .ok()?
                    .iter()
                    .any(|row| row["port"] == "to9" && row["alternate"].is_object()),
                None => [(0, 9, "to9"), (1, 9, "to9"), (2, 1, "to1"), (1, 1, "to1")]
                    .into_iter()
                    .all(routes),
            };
            formed.then_some(())
        })
        .with_context(|| daemons.iter().map(Process::log).collect::<String>())?;
        Ok(Self { _daemons: daemons, bridge, sender, receiver, address: address.into(), _lab: lab })
    }

    /// Breaks the direct link. Returns the longest gap in milliseconds, and the datagrams lost.
    pub fn measure(self, kind: LinkFailure) -> Result<(f64, u64)> {
        let stream = traffic::stream(&self.sender, &self.receiver, self.address, || match kind {
            LinkFailure::Carrier => ["p0", "p1"]
                .iter()
                .try_for_each(|port| self.bridge.ip(&format!("link set {port} down")).map(drop)),
            LinkFailure::BothWays => lab::lose(&self.bridge, 100, &[0, 1]),
            LinkFailure::OneWay => lab::lose(&self.bridge, 100, &[0]),
        })?;
        Ok((stream.longest_gap.as_secs_f64() * 1e3, stream.lost.into()))
    }
}

/// Makes `bridge` a hub between these ports. The hub's own ports are `p0`, `p1` and so on.
fn join(bridge: &Host, ends: &[(&Host, &str)]) -> Result<()> {
    lab::hub(bridge, ends)?;
    (0..ends.len()).try_for_each(|index| enable_gro(bridge, &format!("p{index}")))
}

/// A row of three nodes, with a sender at the first and a receiver that moves between the other two.
pub struct Roaming {
    _daemons: Vec<Process>,
    air: Host,
    sender: Host,
    terminal: Host,
    /// The port of `air` that connects the moving terminal to its node.
    at: usize,
    connection: [TcpStream; 2],
    _lab: Lab,
}

impl Roaming {
    const ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 9);

    pub fn new(product: &Product) -> Result<Self> {
        let mut lab = Lab::new("rbbench")?;
        let nodes =
            IDS.map(|id| lab.host(&format!("n{id}"))).into_iter().collect::<Result<Vec<Host>>>()?;
        let (air, sender, terminal) = (lab.host("air")?, lab.host("sender")?, lab.host("walker")?);
        nodes.windows(2).try_for_each(|pair| lab::cable((&pair[0], "east"), (&pair[1], "west")))?;
        lab::cable((&nodes[0], "lan"), (&sender, "eth0"))?;
        join(&air, &[(&nodes[1], "lan"), (&nodes[2], "lan"), (&terminal, "eth0")])?;
        air.ip("link set p1 nomaster")?;
        sender.ip("address add fd00:1::1/64 dev eth0 nodad")?;
        terminal.ip(&format!("address add {}/64 dev eth0 nodad", Self::ADDRESS))?;
        let start = |(node, id): (&Host, u16)| {
            product.run(&lab, node, &format!("--node-id {id} --core west --core east --access lan"))
        };
        let daemons = nodes.iter().zip(IDS).map(start).collect::<Result<Vec<Process>>>()?;
        product.wait_for_row(&lab, &nodes[0], TIMEOUT)?;

        let listener = terminal.enter(|| Ok(TcpListener::bind((Self::ADDRESS, 0))?))?;
        let client =
            sender.enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, TIMEOUT)?))?;
        let (server, _) = listener.accept()?;
        server.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self {
            _daemons: daemons,
            air,
            sender,
            terminal,
            at: 0,
            connection: [client, server],
            _lab: lab,
        })
    }

    /// Moves the terminal. With `carrier`, the old port loses carrier and the new port gains it.
    /// Returns the milliseconds from the terminal's first frame at the new port until the stream
    /// resumes.
    pub fn measure(&mut self, carrier: bool) -> Result<f64> {
        let (from, to) = (self.at, 1 - self.at);
        let air = &self.air;
        let tap = Tap::open(&self.terminal, "eth0")?;
        let off = if carrier { "down" } else { "up" };
        air.ip(&format!("link set p{to} {off}"))?;
        let stream = traffic::stream(&self.sender, &self.terminal, Self::ADDRESS.into(), || {
            air.ip(&format!("link set p{from} nomaster {off}"))?;
            air.ip(&format!("link set p{to} up"))?;
            air.ip(&format!("link set p{to} master hub"))?;
            tap.send(&frames::learning_frame(Mac(tap.mac())))
        })?;
        self.at = to;
        let [client, server] = &mut self.connection;
        client.write_all(b"still here")?;
        server.read_exact(&mut [0; 10]).context("the walker's TCP connection did not survive")?;
        Ok(stream.resumed_after.as_secs_f64() * 1e3)
    }
}
