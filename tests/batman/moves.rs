//! The scenes in which a bus or a station moves between two stops. Each stop has a cable to a third
//! node, the depot, which has a server. A scene returns the gap in its streams at each move.

use std::thread::sleep;
use std::time::{Duration, Instant};

use lab::Host;

use crate::air::{Air, Radio};
use crate::product::Mesh;
use crate::stream::{End, Stream, all_flow, wired};
use crate::support::*;

/// How long a move waits for the streams to resume.
pub const LONGEST_GAP: Duration = Duration::from_secs(30);
const INTERVAL: Duration = Duration::from_millis(20);
const DATAGRAM_LEN: usize = 16;
/// How long the streams run before the first move.
const WARM_UP: Duration = Duration::from_secs(10);
/// How long a move is watched after the streams have resumed, in case they stop again.
const AFTERMATH: Duration = Duration::from_secs(2);
const IN_RANGE_OF_BOTH: Duration = Duration::from_secs(5);
const ZONES: [u64; 2] = [0b01, 0b10];
const BOTH_ZONES: u64 = 0b11;
const CHANNELS: [u8; 2] = [1, 6];

struct City {
    stops: [Radio; 2],
    server: Station,
    air: Air,
}

impl City {
    /// Only the depot is a node so far.
    fn new(mesh: &mut Mesh) -> Self {
        let mut air = Air::new(3);
        let depot = air.net.quiet_host("depot");
        let stops = [0, 1].map(|at| air.host(&format!("stop{at}"), ZONES[at]));
        for (stop, port) in stops.iter().zip(["west", "east"]) {
            lab::cable((&depot, port), (&stop.host, "eth0")).unwrap();
        }
        let server = air.net.terminal(1, (&depot, "lan"));
        mesh.add_node(&air.net, &depot, &["west", "east"], &["lan"]);
        Self { stops, server, air }
    }

    /// Makes nodes of the stops and of a bus, and starts a stream each way between the server and a seat.
    fn run_bus(&mut self, mesh: &mut Mesh, bus: &Host) -> [Stream; 2] {
        let seat = self.air.net.terminal(2, (bus, "lan"));
        for stop in &self.stops {
            mesh.add_node(&self.air.net, &stop.host, &["eth0", "wlan0"], &[]);
        }
        mesh.add_node(&self.air.net, bus, &["wlan0"], &["lan"]);
        let (server, seat) = (wired(&self.server, "10.0.0.1"), wired(&seat, "10.0.0.2"));
        [(server, seat), (seat, server)].map(|(from, to)| start_stream(from, to))
    }
}

fn start_stream(from: End, to: End) -> Stream {
    Stream::start(from, to, INTERVAL, DATAGRAM_LEN)
}

/// Moves to stop 1, stop 0 and so on. The time that `prepare` takes is not measured.
fn measure(
    streams: &[Stream],
    moves: u8,
    prepare: impl Fn(usize),
    move_to: impl Fn(usize),
) -> Vec<Duration> {
    assert!(all_flow(streams, 2 * LONGEST_GAP), "the streams never started");
    sleep(WARM_UP);
    let gap = |stop: usize| {
        prepare(stop);
        let started = Instant::now();
        move_to(stop);
        all_flow(streams, LONGEST_GAP);
        sleep(AFTERMATH);
        streams.iter().map(|it| it.longest_gap_since(started)).max().unwrap()
    };
    (1..=usize::from(moves)).map(|number| gap(number % 2)).collect()
}

fn measure_roams(streams: &[Stream], moves: u8, station: &Radio, city: &City) -> Vec<Duration> {
    let find = |stop: usize| {
        station.find(&city.stops[stop]);
        // A scan takes the radio off its channel, and the streams must recover from that first.
        sleep(Duration::from_secs(1));
    };
    measure(streams, moves, find, |stop| station.roam(&city.stops[stop]))
}

pub fn uplink(mut mesh: Mesh, moves: u8) -> Vec<Duration> {
    let mut city = City::new(&mut mesh);
    let bus = city.air.host("bus", BOTH_ZONES);
    let _hostapds = [0, 1].map(|at| city.stops[at].start_access_point(CHANNELS[at], ""));
    let _supplicant = bus.start_station(&city.stops[0]);
    let streams = city.run_bus(&mut mesh, &bus.host);
    measure_roams(&streams, moves, &bus, &city)
}

pub fn mesh(mut mesh: Mesh, moves: u8) -> Vec<Duration> {
    let mut city = City::new(&mut mesh);
    let bus = city.air.host("bus", ZONES[0]);
    city.stops.iter().chain([&bus]).for_each(Radio::join_mesh);
    let streams = city.run_bus(&mut mesh, &bus.host);
    let approach = |_| {
        bus.move_to(BOTH_ZONES);
        sleep(IN_RANGE_OF_BOTH);
    };
    measure(&streams, moves, approach, |stop| bus.move_to(ZONES[stop]))
}

pub fn station(mut mesh: Mesh, moves: u8) -> Vec<Duration> {
    let mut city = City::new(&mut mesh);
    let phone = city.air.passenger(2, BOTH_ZONES);
    let _hostapds = [0, 1]
        .map(|at| mesh.add_access_point(&city.air.net, &city.stops[at], CHANNELS[at], "eth0"));
    let _supplicant = phone.start_station(&city.stops[0]);
    let to = End { host: &phone.host, port: "wlan0", mac: phone.mac, address: "10.0.0.2" };
    let stream = start_stream(wired(&city.server, "10.0.0.1"), to);
    measure_roams(&[stream], moves, &phone, &city)
}
