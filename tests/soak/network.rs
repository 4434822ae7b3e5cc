//! A ring of Rbridges, whose gateway reaches each LAN beyond it by one protocol only.
//!
//! ```text
//!               2              ospf, ripng: 1, 5, BIRD (7) and FRR (8)
//!             /   \            radios, with LOADng: the triangle 1, 5, 6
//! terminal - 3     1 - LAN 18, by a static route and MLD
//!             \   /
//!               4              The roamer roams among 2, 3 and 4.
//! ```
//!
//! Nodes 1 and 3 are never killed. Node 1 runs every protocol, and node 3 the `af-xdp` engine.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::process::Command;
use std::thread;
use std::time::Duration;

use lab::{Host, Signal};

use crate::peers::Peers;
use crate::support::*;
use crate::traffic::Flow;

/// Each node, and the one to its east.
pub const RING: [(u8, u8); 4] = [(1, 2), (2, 3), (3, 4), (4, 1)];
/// The link east of this node goes through a hub, and is too small for a full frame.
const WEST_OF_HUB: u8 = 3;
const AF_XDP: u8 = 3;
pub const ACCESS_POINTS: [u8; 3] = [2, 3, 4];
/// The nodes that may be killed: two Rbridges, and two routers.
pub const KILLABLE: [[u8; 2]; 2] = [[2, 4], [5, 6]];
pub const GRACE: Duration = Duration::from_secs(4);

const LINKS: [(&str, &[u8]); 5] = [
    ("ospf", &[1, 5, 7, 8]),
    ("ripng", &[1, 5, 7, 8]),
    ("radio15", &[1, 5]),
    ("radio16", &[1, 6]),
    ("radio56", &[5, 6]),
];
/// Each LAN, with its router. LAN N has the host fd00:N::2.
const LANS: [(u8, u8); 8] =
    [(11, 7), (12, 7), (13, 8), (14, 8), (15, 5), (16, 5), (17, 6), (18, 1)];

pub struct Link {
    pub name: &'static str,
    pub routers: &'static [u8],
    pub hub: Hub,
}

pub struct Node {
    pub daemon: Daemon,
    number: u8,
    /// Whether the node runs its alternate configuration.
    pub is_alternate: bool,
}

pub struct Network {
    pub nodes: BTreeMap<u8, Node>,
    pub peers: Peers,
    pub links: Vec<Link>,
    pub air: Hub,
    /// An index into [`ACCESS_POINTS`].
    pub roamer_at: usize,
    ring_hub: Hub,
    terminal: Host,
    roamer: Host,
    lans: BTreeMap<u8, Host>,
    pub net: Net,
}

impl Network {
    pub fn new() -> Self {
        let mut net = Net::new("xdp");
        let hosts = BTreeMap::from_iter((1..=8).map(|number| {
            let name = format!("n{number}");
            let routes = !ACCESS_POINTS.contains(&number);
            (number, if routes { net.host(&name) } else { net.quiet_host(&name) })
        }));
        let ends = |(west, east)| [(&hosts[&west], "east"), (&hosts[&east], "west")];
        let (hubbed, direct): (Vec<_>, _) =
            RING.into_iter().partition(|link| link.0 == WEST_OF_HUB);
        for [west, east] in direct.into_iter().map(ends) {
            lab::cable_with(west, east, "mtu 1600").unwrap();
        }
        let ring_hub = net.hub("ring", &ends(hubbed[0]));
        let links = LINKS.map(|(name, routers)| {
            let ends = Vec::from_iter(routers.iter().map(|number| (&hosts[number], name)));
            Link { name, routers, hub: net.hub(name, &ends) }
        });
        // XDP sends on the OSPF link, and the workers on the others.
        for end in 0..links[0].routers.len() {
            links[0].hub.0.run(&format!("ethtool -K p{end} gro on")).unwrap();
        }
        for (number, port) in [(1, "radio15"), (5, "radio15"), (6, "radio16")] {
            hosts[&number].ip(&format!("address add fd00:ff::{number} dev {port} nodad")).unwrap();
        }
        let lans = BTreeMap::from(LANS.map(|(number, router)| {
            let station = net.static_lan(number, (&hosts[&router], &format!("lan{number}")));
            station.set_gro(true);
            (number, station.host)
        }));
        lans[&18].ip("address add fd00:99::2 dev lo").unwrap();

        let terminal = net.terminal(1, (&hosts[&3], "lan")).host;
        let roamer = net.host("roamer");
        let mut ends = Vec::from(ACCESS_POINTS.map(|number| (&hosts[&number], "air")));
        ends.push((&roamer, "eth0"));
        let air = net.hub("air", &ends);
        (1..ACCESS_POINTS.len()).for_each(|index| air.plug(index, false));
        roamer.ip("address add 10.0.0.2/24 dev eth0").unwrap();
        roamer.ip("address add fd00::2/64 dev eth0 nodad").unwrap();

        let nowhere = net.quiet_host("nowhere");
        net.write("key", "a key for the whole network");
        let nodes = BTreeMap::from_iter((1..=6).map(|number| {
            lab::cable((&hosts[&number], "spare"), (&nowhere, &format!("to{number}"))).unwrap();
            (number, Node::start(&mut net, &hosts[&number], number, false))
        }));
        hosts[&1].ip("address add fd00::100/64 dev mesh0 nodad").unwrap();
        let network = Self {
            nodes,
            peers: Peers::start(&net.lab, &hosts[&7], &hosts[&8]),
            links: links.into(),
            air,
            roamer_at: 0,
            ring_hub,
            terminal,
            roamer,
            lans,
            net,
        };
        network.expect_adjacencies();
        network
    }

    pub fn flows(&self) -> Vec<Flow> {
        let v4 = |last| IpAddr::from([10, 0, 0, last]);
        let (terminal, roamer) = ((&self.terminal, ip("fd00::1")), (&self.roamer, ip("fd00::2")));
        let lan = |number: u8| (&self.lans[&number], ip(&format!("fd00:{number}::2")));
        let both_ways = [
            (terminal, roamer),
            ((terminal.0, v4(1)), (roamer.0, v4(2))),
            (roamer, lan(11)),
            (terminal, lan(12)),
            (terminal, lan(13)),
            (roamer, lan(14)),
            (roamer, lan(15)),
            (terminal, lan(16)),
            (terminal, lan(17)),
            (roamer, (lan(18).0, ip("fd00:99::2"))),
            (lan(12), lan(16)),
            (lan(13), lan(15)),
        ];
        let unicast = both_ways.into_iter().flat_map(|(a, b)| [(a, b.0, b.1), (b, a.0, a.1)]);
        let to_many = [
            ((terminal.0, v4(1)), roamer.0, v4(255)),
            (lan(18), terminal.0, ip("ff05::18")),
            (lan(18), roamer.0, ip("ff05::18:2")),
            (roamer, lan(18).0, ip("ff05::2:1")),
        ];
        unicast.chain(to_many).map(|(from, to, target)| Flow::new(from, to, target)).collect()
    }

    /// Sets the link east of a node up or down. The link through the hub keeps its carrier.
    pub fn set_ring_link(&self, west: u8, up: bool) {
        if west == WEST_OF_HUB {
            self.ring_hub.plug(0, up);
        } else {
            let state = if up { "up" } else { "down" };
            self.nodes[&west].daemon.host.ip(&format!("link set east {state}")).unwrap();
        }
    }

    pub fn restart(&mut self, number: u8, signal: Signal, away: Duration) {
        let node = self.nodes.get_mut(&number).unwrap();
        assert_eq!(node.daemon.stop(signal), signal != Signal::SIGKILL);
        thread::sleep(away);
        *node = Node::start(&mut self.net, &node.daemon.host, number, node.is_alternate);
        node.daemon.wait_for_new_tables();
    }

    /// Checks that every process runs, and uses each daemon's control socket and HTTP listener.
    pub fn inspect(&mut self) {
        self.peers.expect_alive();
        for Node { daemon, number, .. } in self.nodes.values_mut() {
            assert_eq!(daemon.process.status(), None, "node {number} has ended");
            let metrics = scrape(&daemon.host);
            assert!(metrics.contains(&format!("rbridge_node_info{{node_id=\"{number}\"}} 1")));
        }
        self.nodes[&1].daemon.ask("trace -c 5").unwrap();
    }

    pub fn expect_adjacencies(&self) {
        let ring = RING.map(|(number, _)| &self.nodes[&number].daemon);
        converge(&ring);
        let count = |daemon: &Daemon, table, states: &[&str]| {
            let rows = daemon.show(table);
            rows.iter().filter(|row| states.iter().any(|state| row["state"] == *state)).count()
        };
        for daemon in ring {
            until("the ring to close", || count(daemon, "neighbors", &["two-way"]) == 2);
        }
        for daemon in [1, 5].map(|number| &self.nodes[&number].daemon) {
            until("OSPF's neighbours", || {
                count(daemon, "ospf neighbors", &["full", "two-way"]) == 3
            });
            until("RIPng's neighbours", || daemon.show("ripng neighbors").len() == 3);
        }
    }

    pub fn stop(&mut self) {
        for Node { daemon, number, .. } in self.nodes.values_mut() {
            assert!(daemon.stop(Signal::SIGTERM), "node {number} did not stop cleanly");
            until("its keeper to end", || processes(&daemon.host).is_empty());
        }
    }
}

impl Node {
    fn start(net: &mut Net, host: &Host, number: u8, is_alternate: bool) -> Self {
        net.engine = if number == AF_XDP { "af-xdp" } else { "xdp" };
        net.config = config(number, is_alternate);
        Self { daemon: net.daemon(host, ""), number, is_alternate }
    }

    /// Switches the node to its other configuration.
    pub fn reload(&mut self, by_signal: bool) {
        self.is_alternate = !self.is_alternate;
        let daemon = &self.daemon;
        daemon.rewrite(config(self.number, self.is_alternate));
        if by_signal {
            daemon.process.signal(Signal::SIGHUP).unwrap();
        } else {
            daemon.ask("reload").unwrap();
        }
        until("the reload", || daemon.port("spare").is_object() == self.is_alternate);
    }

    /// The process ID of the keeper, which must be the only other process on the daemon's host.
    pub fn keeper(&self) -> u32 {
        let only = lab::wait_for("a daemon to have just one keeper", TIMEOUT, || {
            let mut others = processes(&self.daemon.host);
            others.retain(|id| *id != self.daemon.process.id());
            (others.len() == 1).then(|| others[0])
        });
        only.unwrap()
    }
}

fn processes(host: &Host) -> Vec<u32> {
    let ids = lab::output(Command::new("ip").args(["netns", "pids", host.name()])).unwrap();
    ids.lines().map(|id| id.parse().unwrap()).collect()
}

/// A node's configuration. The alternate one has other costs, and one more port and route.
fn config(number: u8, is_alternate: bool) -> String {
    let cost = if is_alternate { 2 + number } else { 2 };
    let ring =
        ["east", "west"].map(|it| port_table(it, "core", &format!("cost = {cost}"))).concat();
    let radio = |name| routed_port(name, &format!("loadng = {{ cost = {cost} }}"));
    let timers = "hello_interval = 1, dead_interval = 8, retransmit_interval = 2";
    let backbone = routed_port("ospf", &format!("ospf = {{ cost = {cost}, {timers} }}"))
        + &routed_port("ripng", &format!("ripng = {{ cost = {cost} }}"));
    let igp_settings =
        format!("router_id = {number}\nospf.lsa_interval = 1\nripng.update_interval = 2\n");
    let router = |prefixes: &str| {
        format!(
            "routing.max_routes = 1000\nloadng.key_file = \"key\"\nloadng.prefixes = [{prefixes}]\n"
        )
    };
    let [ospf, ripng, loadng] =
        ["ospf", "ripng", "loadng"].map(|it| format!("{it}.passive = true\n"));

    let mut parts = vec![format!(
        "node_id = {number}\nhttp = {{}}\nrestart.grace = {}\n\
         mesh.key_file = \"key\"\nmesh.flood = \"all\"\n",
        GRACE.as_secs()
    )];
    parts.extend(match number {
        1 => vec![
            "mesh.interface = \"mesh0\"\n".into(),
            router("\"fd00:17::/64\""),
            igp_settings,
            ring,
            backbone,
            radio("radio15"),
            radio("radio16"),
            routed_port("mesh0", &format!("{ospf}{ripng}{loadng}mld = {{}}\nra.interval = 10")),
            routed_port("lan18", "mld = {}"),
            static_route("fd00:99::/64", "via = 'fd00:18::2'"),
        ],
        5 => vec![
            router(""),
            igp_settings,
            backbone,
            radio("radio15"),
            radio("radio56"),
            routed_port("lan15", &ospf),
            routed_port("lan16", &ripng),
        ],
        6 => vec![
            router("\"fd00::/64\""),
            radio("radio16"),
            radio("radio56"),
            routed_port("lan17", &loadng),
        ],
        _ => vec![ring, port_table("air", "access", ""), port_table("lan", "access", "")],
    });
    if is_alternate && ACCESS_POINTS.contains(&number) {
        parts.push(port_table("spare", "access", ""));
    } else if is_alternate {
        parts.push(routed_port("spare", "ospf = {}\nripng = {}\nloadng = {}\nmld = {}"));
        parts.push(static_route("fd00:98::/64", "via = 'fe80::2'\nport = 'spare'"));
    }
    parts.concat()
}
