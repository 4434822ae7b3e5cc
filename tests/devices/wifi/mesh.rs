//! Three nodes in a row on one channel, in 802.11s and in IBSS. The two ends are out of each other's range.

use std::net::Ipv4Addr;

use lab::Tap;

use super::air::{Air, Radio, wait};
use super::{doctor_warns_of, neighbor, start_mesh};
use crate::rig::{check_terminals, exchange};
use crate::support::*;

/// What comes before the EtherType in an 802.11 data frame.
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];
const MPLS: [u16; 2] = [0x8847, 0x8848];
const WMRP: u16 = 0x1234;

struct Row {
    nodes: [Daemon; 3],
    /// The terminals of the two ends.
    ends: [Station; 2],
    middle: Station,
    radios: [Radio; 3],
    monitor: Tap,
    _air: Air,
}

impl Row {
    fn new(join: fn(&Radio), key: Option<&str>) -> Self {
        let mut air = Air::new(3);
        let monitor = air.monitor();
        let radios @ [a, b, c] =
            &[("a", 0b01), ("b", 0b11), ("c", 0b10)].map(|(name, zones)| air.host(name, zones));
        radios.iter().for_each(join);
        let ends = [(1, a), (2, c)].map(|(id, at)| air.net.terminal(id, (&at.host, "lan")));
        let middle = air.net.terminal(3, (&b.host, "lan"));
        if let Some(key) = key {
            air.net.config = format!("mesh.key_file = {:?}", air.net.write("key", key));
        }
        // The ends have the lowest IDs, so each would win an election that the other cannot hear.
        let flags = [1, 3, 2].map(|id| format!("--node-id {id} wlan0 lan"));
        let nodes = start_mesh(&air, [0, 1, 2].map(|at| (&radios[at].host, &*flags[at])));
        Self { nodes, ends, middle, radios: radios.clone(), monitor, _air: air }
    }

    fn check(&self) {
        check_terminals(&self.ends);
        exchange((&self.ends[0].host, "10.0.0.1"), (&self.middle.host, "10.0.0.3"));
        assert_eq!(self.nodes[0].row("nodes", "node_id", 2)["hops"], 2);
        self.check_that_the_ends_meet_without_duplicates();
        self.check_that_only_the_tunnel_was_on_the_air();
        self.check_rate_and_signal();
    }

    /// The first terminal broadcasts ARP requests, each for another address, while the ends come into range.
    fn check_that_the_ends_meet_without_duplicates(&self) {
        let [first, last] = &self.ends;
        let mut requests = Vec::new();
        let mut broadcast = || {
            for _ in 0..5 {
                let target = Ipv4Addr::from_bits(0x0a01_0000 + requests.len() as u32);
                requests.push(frames::request(first.mac, Some(first.v4()), target.into()));
                first.send(requests.last().unwrap());
            }
        };
        broadcast();
        self.radios[0].move_to(0b11);
        wait("the ends to meet", || {
            broadcast();
            [(0, 2), (2, 1)].iter().all(|&(at, id)| {
                neighbor(&self.nodes[at], id, "wlan0")["state"] == "two-way"
                    && self.nodes[at].row("nodes", "node_id", id)["hops"] == 1
            })
        });
        broadcast();
        // A copy that went round a loop would arrive while this transfer runs.
        exchange((&first.host, "10.0.0.1"), (&last.host, "10.0.0.2"));
        for (terminal, most) in [(first, 0), (&self.middle, 1), (last, 1)] {
            let arrived = terminal.tap.drain();
            let copies = |request| arrived.iter().filter(|it| it.starts_with(request)).count();
            let worst = requests.iter().map(Vec::as_slice).map(copies).max();
            assert_eq!(worst, Some(most), "copies at {}", terminal.host.name());
        }
    }

    fn check_that_only_the_tunnel_was_on_the_air(&self) {
        let ether_type = |frame: &Vec<u8>| {
            let header = frame.windows(8).find(|it| it.starts_with(&SNAP))?;
            Some(u16::from_be_bytes([header[6], header[7]]))
        };
        let mut types: Vec<u16> = self.monitor.drain().iter().filter_map(ether_type).collect();
        assert!(types.iter().any(|it| MPLS.contains(it)), "the monitor has seen no data");
        types.retain(|it| !MPLS.contains(it) && *it != WMRP);
        assert!(types.is_empty(), "frames were outside the tunnel: {types:04x?}");
    }

    fn check_rate_and_signal(&self) {
        self.radios[1].set_signal(-55);
        wait("the rate and the signal", || {
            let row = neighbor(&self.nodes[0], 3, "wlan0");
            let is_near = |dbm: i64| (-56..=-54).contains(&dbm);
            row["rate_mbps"].as_f64() > Some(0.0) && row["signal_dbm"].as_i64().is_some_and(is_near)
        });
    }
}

#[test]
fn an_open_802_11s_mesh_carries_each_frame_once_and_only_in_the_tunnel() {
    let row = Row::new(Radio::join_mesh, None);
    row.check();

    assert!(!doctor_warns_of(&row.nodes[1], "mesh_fwding"));
    row.radios[1].iw("set mesh_param mesh_fwding=1");
    wait("the warning", || doctor_warns_of(&row.nodes[1], "mesh_fwding"));
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn an_802_11s_mesh_with_a_key_carries_each_frame_once_and_only_in_the_tunnel() {
    let row = Row::new(Radio::join_mesh, Some("a key that is only for this test"));
    row.check();
    assert!(row.nodes.iter().all(|node| node.status("keys") == 1));
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn an_ibss_carries_each_frame_once_and_only_in_the_tunnel() {
    Row::new(Radio::join_ibss, None).check();
}
