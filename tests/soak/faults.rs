//! The faults that are injected. Each prints what it does, and is repaired when `inject` returns.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use lab::Signal;

use crate::network::{ACCESS_POINTS, GRACE, KILLABLE, Network, RING};
use crate::traffic::Traffic;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// The flows must find the other way round before the link comes back.
    RingBreak,
    /// A link loses carrier several times in quick succession.
    RingFlap,
    RoutedCarrier,
    /// A routed link passes nothing, and keeps its carrier.
    RoutedSilence,
    Roam,
    Reload,
    MeshKill,
    RouterKill,
    PeerKill,
}

impl Fault {
    pub const ALL: [Self; 11] = [
        Self::RingBreak,
        Self::RingFlap,
        Self::RoutedCarrier,
        Self::RoutedSilence,
        Self::Roam,
        Self::Roam,
        Self::Reload,
        Self::Reload,
        Self::MeshKill,
        Self::RouterKill,
        Self::PeerKill,
    ];

    pub fn inject(self, network: &mut Network, traffic: &Traffic, random: &mut Rng) {
        match self {
            Self::RingBreak => {
                let (node, _) = RING[random.usize(..RING.len())];
                println!("the link east of node {node} breaks");
                network.set_ring_link(node, false);
                traffic.recover();
                network.set_ring_link(node, true);
            }
            Self::RingFlap => {
                let (node, _) = RING[random.usize(..RING.len())];
                println!("the link east of node {node} flaps");
                for state in ["down", "up"].repeat(4) {
                    network.nodes[&node].daemon.host.ip(&format!("link set east {state}")).unwrap();
                    thread::sleep(up_to(random, Duration::from_millis(400)));
                }
            }
            Self::RoutedCarrier | Self::RoutedSilence => {
                let link = &network.links[random.usize(..network.links.len())];
                let end = random.usize(..link.routers.len());
                // The outage may be shorter or longer than OSPF's dead interval.
                let time = up_to(random, Duration::from_secs(12));
                let is_silent = self == Self::RoutedSilence;
                let what = if is_silent { "is cut off" } else { "has no carrier" };
                println!("router {} {what} on {} for {time:.1?}", link.routers[end], link.name);
                let set = |up: bool| {
                    if is_silent {
                        link.hub.plug(end, up);
                    } else {
                        let state = if up { "up" } else { "down" };
                        link.hub.0.ip(&format!("link set p{end} {state}")).unwrap();
                    }
                };
                set(false);
                thread::sleep(time);
                set(true);
            }
            Self::Roam => {
                let count = ACCESS_POINTS.len();
                let to = (network.roamer_at + random.usize(1..count)) % count;
                println!("the roamer moves to node {}", ACCESS_POINTS[to]);
                network.air.plug(network.roamer_at, false);
                // Without a pause, the roamer could rightly receive one broadcast at both places.
                thread::sleep(Duration::from_millis(500));
                network.air.plug(to, true);
                network.roamer_at = to;
            }
            Self::Reload => {
                println!("every daemon reloads");
                network.nodes.values_mut().for_each(|node| node.reload(random.bool()));
            }
            Self::MeshKill | Self::RouterKill => {
                let number = KILLABLE[usize::from(self == Self::RouterKill)][random.usize(..2)];
                let signal = [Signal::SIGKILL, Signal::SIGUSR2, Signal::SIGTERM][random.usize(..3)];
                let time = up_to(random, GRACE * 3 / 2);
                println!("node {number} gets {signal}, and is away for {time:.1?}");
                network.restart(number, signal, time);
            }
            Self::PeerKill if random.bool() => {
                println!("BIRD is killed");
                network.peers.restart_bird(&network.net.lab);
            }
            Self::PeerKill => {
                println!("FRR is killed");
                network.peers.restart_frr(&network.net.lab);
            }
        }
    }
}

fn up_to(random: &mut Rng, longest: Duration) -> Duration {
    longest.mul_f64(random.f64())
}
