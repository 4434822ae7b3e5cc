//! A scripted WMRP neighbour, which sends a daemon any messages that the test chooses.

use lab::{Host, Tap};
use sim::Map;
use wire::wmrp::{self, Clock, Entry, Header, Hello, Key, Kind, Link, Message, Vtime};
use wire::{Mac, NodeId, ethernet};

use super::{Daemon, Net, frames, until};

pub struct ScriptedNeighbor {
    tap: Tap,
    daemon_mac: Mac,
}

/// The ID of a map's node. The IDs are scattered, as IDs derived from MAC addresses are.
pub fn id(node: usize) -> NodeId {
    NodeId::new(16 + (node as u32 + 1) * 523).unwrap()
}

pub fn message(node: usize, kind: Kind, part: u16, ttl: u8, body: &[u8]) -> Vec<u8> {
    let key = Key { originator: id(node), kind, part };
    let header = Header { key, vtime: Vtime::MAX, ttl, hops: 0, sequence: 0, clock: Clock(1) };
    let mut bytes = Vec::new();
    Message { header, body }.emit(&mut bytes);
    bytes
}

impl ScriptedNeighbor {
    /// Cables the neighbour to the host's port `core`. The neighbour is node 0 of any map.
    pub fn new(net: &mut Net, host: &Host) -> Self {
        let own = net.quiet_host("neighbor");
        lab::cable_with((host, "core"), (&own, "eth0"), "mtu 1600").unwrap();
        let daemon_mac = Mac(Tap::open(host, "core").unwrap().mac());
        Self { tap: Tap::open(&own, "eth0").unwrap().send_only().unwrap(), daemon_mac }
    }

    fn send(&self, message: &[u8]) {
        let head = frames::envelope(Mac::BROADCAST, Mac(self.tap.mac())).begin(ethernet::WMRP);
        self.tap.send(&[&head, message].concat()).unwrap();
    }

    /// Makes the link to the daemon two-way.
    pub fn send_hello(&self) {
        let heard = vec![self.daemon_mac];
        let link = Link { version: wmrp::VERSION, partial: false, mtu: 1600, heard };
        let hello = Hello { htime: Vtime::MAX, port_mtu: None };
        self.send(&message(0, Kind::HELLO, 0, 1, &hello.body()));
        self.send(&message(0, Kind::LINK, 0, 1, &link.body()));
    }

    pub fn flood(&self, node: usize, kind: Kind, per_part: usize, entries: &[Entry]) {
        for (part, entries) in entries.chunks(per_part).enumerate() {
            let mut body = Vec::new();
            entries.iter().for_each(|entry| entry.emit(&mut body));
            self.send(&message(node, kind, part as u16, 255, &body));
        }
    }

    /// Floods a connected map until the daemon has all of it. Links with over 50% loss cost 80.
    pub fn send_map(&self, daemon: &Daemon, map: &Map) {
        const PER_PART: usize = 60;
        until("the daemon to have the map", || {
            self.send_hello();
            for node in 0..map.names.len() {
                self.flood(node, Kind::TC, PER_PART, &neighbors(map, node));
                let lossy = links(map, node).filter(|(_, link)| link.delivery[0] < 0.5);
                let costs: Vec<Entry> = lossy.map(|(other, _)| Entry::Cost(other, 80)).collect();
                self.flood(node, Kind::COST, PER_PART, &costs);
            }
            daemon.show("topology").len() == map.links.len() + 1
        });
    }
}

/// The entries of a node's TC. Node 0 also lists the daemon, whose ID is 1.
pub fn neighbors(map: &Map, node: usize) -> Vec<Entry> {
    let daemon = NodeId::new(1).filter(|_| node == 0);
    links(map, node).map(|(other, _)| other).chain(daemon).map(Entry::Neighbor).collect()
}

/// A node's links, each with the ID of the node at its other end.
fn links(map: &Map, node: usize) -> impl Iterator<Item = (NodeId, &sim::Link)> {
    let own = map.links.iter().filter(move |link| link.ends.contains(&node));
    own.map(move |link| (id(link.ends[0] + link.ends[1] - node), link))
}
