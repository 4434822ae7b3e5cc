//! How long a 1 kHz stream stops when a link fails or its receiver moves.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use dataplane::ethtool;
use lab::{Host, Lab, Process, Tap, traffic};
use wire::Mac;

use crate::{Product, frames};

const PATIENCE: Duration = Duration::from_secs(60);
/// The thesis's nodes. The stream goes from the first to the last.
const IDS: [u16; 3] = [1, 5, 9];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Break {
    Carrier,
    BothWays,
    /// The way that the stream goes.
    OneWay,
}

/// Three nodes, each cabled to the others. The first and the last have a terminal, and a bridge between them.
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
            lab::wait_for("link-local addresses", PATIENCE, || {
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
            // babeld can keep to the way round for minutes, if it hears of that first.
            lab::wait_for("the direct link", PATIENCE, || {
                (routes((0, 9, "to9")) && routes((2, 1, "to1"))).then_some(())
            })?;
        }
        daemons.push(start(1)?);
        let address = Ipv6Addr::new(0xfd00, subnet(9), 0, 0, 0, 0, 0, 9);
        // Until the direct link is in use, and the way round is known.
        lab::wait_for("the triangle to form", PATIENCE, || {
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
    pub fn measure(self, kind: Break) -> Result<(f64, u64)> {
        let stream = traffic::stream(&self.sender, &self.receiver, self.address, || match kind {
            Break::Carrier => ["p0", "p1"]
                .iter()
                .try_for_each(|port| self.bridge.ip(&format!("link set {port} down")).map(drop)),
            Break::BothWays => lab::lose(&self.bridge, 100, &["p0", "p1"]),
            Break::OneWay => lab::lose(&self.bridge, 100, &["p0"]),
        })?;
        Ok((stream.longest_gap.as_secs_f64() * 1e3, stream.lost.into()))
    }
}

/// Makes `bridge` a hub between these ports. Its own are `p0`, `p1` and so on.
fn join(bridge: &Host, ends: &[(&Host, &str)]) -> Result<()> {
    lab::hub(bridge, ends)?;
    // So that they take frames from XDP, as a card does.
    bridge.enter(|| {
        (0..ends.len()).try_for_each(|index| {
            Ok(ethtool::set_feature(&format!("p{index}"), "rx-gro", true).map(drop)?)
        })
    })
}

/// A row of three nodes, with a sender at the first and a receiver that moves between the other two.
pub struct Walk {
    _daemons: Vec<Process>,
    air: Host,
    sender: Host,
    walker: Host,
    /// The port of `air` by which the walker is joined to its node.
    at: usize,
    connection: [TcpStream; 2],
    _lab: Lab,
}

impl Walk {
    const ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 9);

    pub fn new(product: &Product) -> Result<Self> {
        let mut lab = Lab::new("rbbench")?;
        let nodes =
            IDS.map(|id| lab.host(&format!("n{id}"))).into_iter().collect::<Result<Vec<Host>>>()?;
        let (air, sender, walker) = (lab.host("air")?, lab.host("sender")?, lab.host("walker")?);
        nodes.windows(2).try_for_each(|pair| lab::cable((&pair[0], "east"), (&pair[1], "west")))?;
        lab::cable((&nodes[0], "lan"), (&sender, "eth0"))?;
        join(&air, &[(&nodes[1], "lan"), (&nodes[2], "lan"), (&walker, "eth0")])?;
        air.ip("link set p1 nomaster")?;
        sender.ip("address add fd00:1::1/64 dev eth0 nodad")?;
        walker.ip(&format!("address add {}/64 dev eth0 nodad", Self::ADDRESS))?;
        let start = |(node, id): (&Host, u16)| {
            product.run(&lab, node, &format!("--node-id {id} --core west --core east --access lan"))
        };
        let daemons = nodes.iter().zip(IDS).map(start).collect::<Result<Vec<Process>>>()?;
        lab::wait_for("the mesh to form", PATIENCE, || {
            (product.show(&lab, &nodes[0], "nodes").ok()?.len() == 2).then_some(())
        })?;

        let listener = walker.enter(|| Ok(TcpListener::bind((Self::ADDRESS, 0))?))?;
        let client =
            sender.enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?))?;
        let (server, _) = listener.accept()?;
        server.set_read_timeout(Some(PATIENCE))?;
        Ok(Self {
            _daemons: daemons,
            air,
            sender,
            walker,
            at: 0,
            connection: [client, server],
            _lab: lab,
        })
    }

    /// Moves the walker. With `carrier`, the ports that it leaves and joins lose and gain theirs.
    /// Returns the milliseconds from its first frame at the new place to the stream's return.
    pub fn measure(&mut self, carrier: bool) -> Result<f64> {
        let (from, to, air) = (self.at, 1 - self.at, &self.air);
        let tap = Tap::open(&self.walker, "eth0")?;
        let off = if carrier { "down" } else { "up" };
        air.ip(&format!("link set p{to} {off}"))?;
        let stream = traffic::stream(&self.sender, &self.walker, Self::ADDRESS.into(), || {
            air.ip(&format!("link set p{from} nomaster {off}"))?;
            air.ip(&format!("link set p{to} up"))?;
            air.ip(&format!("link set p{to} master hub"))?;
            tap.send(&frames::introduction(Mac(tap.mac())))
        })?;
        self.at = to;
        let [client, server] = &mut self.connection;
        client.write_all(b"still here")?;
        server.read_exact(&mut [0; 10]).context("the walker's TCP connection did not survive")?;
        Ok(stream.resumed_after.as_secs_f64() * 1e3)
    }
}
