//! The scenes in which two nodes have a bad direct link, and a way round it over two cables.
//! Both scenes of every product run at the same time, each in a network of its own.

use std::collections::HashSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use lab::Tap;

use crate::Line;
use crate::air::{Air, delayed_link};
use crate::product::{Mesh, Product};
use crate::stream::{Label, Stream, all_flow, wired};
use crate::support::*;

const INTERVAL: Duration = Duration::from_millis(100);
const DATAGRAM_LEN: usize = 1400;
/// How long the load runs before it is watched.
const WARM_UP: Duration = Duration::from_secs(30);
/// How long the last datagram has to arrive.
const LAST_ARRIVAL: Duration = Duration::from_secs(2);
/// How often the captures are read.
const CAPTURE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
enum BadLink {
    Slow,
    Delayed,
}

impl BadLink {
    fn title(self) -> &'static str {
        match self {
            Self::Slow => "1 Mbit/s radio link",
            Self::Delayed => "link with 200 ms of delay",
        }
    }
}

struct Scene<'a> {
    terminals: [Station; 2],
    /// These capture what crosses a delayed link. One monitor captures all the radios.
    taps: Vec<Tap>,
    _mesh: Mesh<'a>,
    _net: Net,
}

impl<'a> Scene<'a> {
    fn new(air: &mut Air, mut mesh: Mesh<'a>, link: BadLink, zone: u64) -> Self {
        let mut net = Net::new("xdp");
        let [a, b, relay] = ["a", "b", "relay"].map(|name| net.quiet_host(name));
        let taps = match link {
            BadLink::Slow => {
                air.radio(&a, "bad", zone).join_slow_mesh();
                air.radio(&b, "bad", zone).join_slow_mesh();
                Vec::new()
            }
            BadLink::Delayed => {
                let hub = delayed_link(&mut net, "delay", [(&a, "bad"), (&b, "bad")]);
                vec![hub.tap(0), hub.tap(1)]
            }
        };
        lab::cable((&a, "cable"), (&relay, "west")).unwrap();
        lab::cable((&b, "cable"), (&relay, "east")).unwrap();
        let terminals = [(1, &a), (2, &b)].map(|(id, at)| net.terminal(id, (at, "lan")));
        mesh.add_node(&net, &relay, &["west", "east"], &[]);
        for end in [&a, &b] {
            mesh.add_node(&net, end, &["bad", "cable"], &["lan"]);
        }
        Self { terminals, taps, _mesh: mesh, _net: net }
    }

    fn start_load(&self) -> [Stream; 2] {
        let [one, two] = &self.terminals;
        let (one, two) = (wired(one, "10.0.0.1"), wired(two, "10.0.0.2"));
        [(one, two), (two, one)].map(|(from, to)| Stream::start(from, to, INTERVAL, DATAGRAM_LEN))
    }
}

/// What became of the datagrams that one stream sent while it was watched.
struct Outcome {
    sent: usize,
    /// For each datagram that arrived, whether it took the bad link.
    paths: Vec<bool>,
}

/// The bad link's share of a scene's load, the changes of path in either direction, and any loss.
fn summary(outcomes: &[Outcome]) -> String {
    let sum = |count: fn(&Outcome) -> usize| outcomes.iter().map(count).sum::<usize>();
    let (sent, arrived) = (sum(|it| it.sent), sum(|it| it.paths.len()));
    let on_bad_link = sum(|it| it.paths.iter().filter(|is_bad| **is_bad).count());
    let changes = sum(|it| it.paths.windows(2).filter(|pair| pair[0] != pair[1]).count());
    let share = 100.0 * on_bad_link as f64 / arrived as f64;
    let loss =
        if arrived < sent { format!(", {} of {sent} lost", sent - arrived) } else { "".into() };
    format!("{share:.1}%, {changes} changes{loss}")
}

pub fn measure(products: &[Product], binary: &str, load: Duration) -> Vec<Line> {
    let links = [BadLink::Slow, BadLink::Delayed];
    let mut air = Air::new(2 * products.len());
    let mut scenes = Vec::new();
    for link in links {
        for (index, product) in products.iter().enumerate() {
            scenes.push(Scene::new(&mut air, Mesh::new(*product, binary), link, 1 << index));
        }
    }
    let monitor = air.monitor();
    let mut on_bad_links: HashSet<Label> = HashSet::new();
    let mut watch = |time: Duration| {
        let end = Instant::now() + time;
        while Instant::now() < end {
            sleep(CAPTURE_INTERVAL);
            for tap in scenes.iter().flat_map(|it| &it.taps).chain([&monitor]) {
                on_bad_links.extend(tap.drain().iter().filter_map(|frame| Label::find(frame)));
            }
        }
    };

    let streams: Vec<Stream> = scenes.iter().flat_map(Scene::start_load).collect();
    let next_numbers = || streams.iter().map(Stream::next_number).collect::<Vec<u32>>();
    assert!(all_flow(&streams, 3 * TIMEOUT), "the streams never started");
    watch(WARM_UP);
    println!("bad links: watching for {}", humantime::format_duration(load));
    let firsts = next_numbers();
    watch(load);
    let ends = next_numbers();
    watch(LAST_ARRIVAL);

    let outcome = |at: usize| {
        let numbers = firsts[at]..ends[at];
        let (sent, arrived) = (numbers.len(), streams[at].arrived(numbers));
        Outcome { sent, paths: arrived.iter().map(|it| on_bad_links.contains(it)).collect() }
    };
    let outcomes: Vec<Outcome> = (0..streams.len()).map(outcome).collect();
    let cells: Vec<String> = outcomes.chunks(2).map(summary).collect();
    let line = |(link, cells): (&BadLink, &[String])| (link.title().into(), cells.to_vec());
    links.iter().zip(cells.chunks(products.len())).map(line).collect()
}
