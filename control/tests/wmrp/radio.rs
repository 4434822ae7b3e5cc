//! Radios for the test mesh.

use std::time::Duration;

use fib::PortId;
use rbridge_control::wmrp::{Medium, NeighborView, Radio, Station};
use wire::Mac;

use crate::mesh::*;

/// How often the daemon reads the stations of a radio that has neighbours.
pub const READ_INTERVAL: Duration = Duration::from_millis(250);

pub fn radio(channel_mhz: u32) -> Medium {
    let radio = Radio { channel_mhz: Some(channel_mhz), is_access_point: false };
    Medium { rate_kbps: None, radio: Some(radio) }
}

pub fn access_point() -> Medium {
    Medium { rate_kbps: None, radio: Some(Radio { channel_mhz: None, is_access_point: true }) }
}

pub fn station(mac: Mac) -> Station {
    Station { mac, association: 1, idle: Duration::ZERO, rate_kbps: None, signal_dbm: None }
}

impl Mesh {
    /// Gives every port on a link this medium.
    pub fn set_medium(&mut self, link: usize, medium: Medium) {
        for end in self.links[link].ends().to_vec() {
            self.set_port_medium(end.node, end.port, medium);
        }
    }

    pub fn set_port_medium(&mut self, node: u32, port: PortId, medium: Medium) {
        self.media.insert((node, port), medium);
        self.set_port(node, port, true);
    }

    /// Brings every port on a link up or down.
    pub fn set_carrier(&mut self, link: usize, up: bool) {
        for end in self.links[link].ends().to_vec() {
            self.set_port(end.node, end.port, up);
        }
    }

    pub fn set_stations(&mut self, node: u32, port: PortId, stations: &[Station]) {
        self.act(node, |it, now| it.wmrp.set_stations(now, port, stations));
    }

    /// Has each radio on a link report the others, with this throughput and signal.
    pub fn report(&mut self, link: usize, mbps: f32, dbm: i8) {
        let ends = self.links[link].ends().to_vec();
        for end in &ends {
            let others = ends.iter().filter(|other| other.node != end.node).map(|other| Station {
                rate_kbps: Some((mbps * 1000.0) as u32),
                signal_dbm: Some(dbm),
                ..station(port_mac(other.node, other.port))
            });
            self.set_stations(end.node, end.port, &Vec::from_iter(others));
        }
    }

    /// The first link from one node to another.
    pub fn neighbor(&self, node: u32, other: u32) -> Option<NeighborView> {
        self[node].wmrp.neighbors(self.now()).into_iter().find(|it| it.node == id(other))
    }
}
