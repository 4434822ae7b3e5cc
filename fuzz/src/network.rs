//! A few instances of a protocol on shared links, and a script of faults for them.
//!
//! The network first converges. Each step of the script then lets time pass, loses, repeats, damages
//! or forges packets, breaks a link, or restarts or reconfigures a node. Throughout, no node may
//! spin, cause a storm, or break its own invariants. At the end all faults are repaired, and
//! unless a packet may have been forged or damaged, the network must converge again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fib::PortId;
use testnet::{Network, Sent};

use crate::{Input, plan};

const DELAY: Duration = Duration::from_millis(1);
/// How many of the latest packets can be repeated.
const HISTORY: usize = 64;
/// More packets than this in a second are a storm.
const MAX_RATE: usize = 3000;
/// The script is cut short after this many polls.
const MAX_POLLS: usize = 4000;

/// Bits that choose a configuration. A network starts with only the low four, and must converge with any.
#[derive(Clone, Copy)]
pub struct Variant(pub u8);

impl Variant {
    pub fn has(self, bit: u8) -> bool {
        self.0 >> bit & 1 == 1
    }

    /// A table's limit, which some variants make so low that ordinary work reaches it.
    pub fn limit(self, usual: usize) -> usize {
        if self.has(7) { usual / 4 } else { usual }
    }
}

/// How full a table was. A table whose limit was lowered may stay over the limit, but not grow.
#[derive(Default)]
pub struct Gauge(usize);

impl Gauge {
    #[track_caller]
    pub fn check(&mut self, len: usize, limit: usize) {
        assert!(len <= limit.max(self.0), "a table grew to {len}, and its limit is {limit}");
        self.0 = len;
    }
}

pub trait Node: Sized {
    type Packet: Clone;
    /// The nodes on each link, numbered from 1.
    const LINKS: &[&[u8]];
    /// How long the network may take to converge.
    const CONVERGENCE_TIMEOUT: Duration;
    const LONGEST_PAUSE: Duration;

    fn boot(number: u8, variant: Variant, seed: u64, now: Instant) -> Self;
    fn reconfigure(&mut self, now: Instant, variant: Variant);
    fn set_link(&mut self, now: Instant, link: u8, up: bool);
    /// A node receives every packet on the link, whatever its destination.
    fn receive(&mut self, now: Instant, link: u8, packet: &Self::Packet);
    /// Checks each packet that it adds to `sent`, and returns when to call again.
    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Self::Packet)>) -> Option<Instant>;
    /// Does something that the node's operator, its hosts or the rest of the daemon might do.
    fn act(&mut self, now: Instant, input: &mut Input);
    /// Takes every view, and asserts what must always hold.
    fn check(&mut self, now: Instant);
    fn has_converged(&mut self, now: Instant) -> bool;
    /// A packet that is well formed, and may say anything.
    fn forge(link: u8, input: &mut Input) -> Self::Packet;
    /// Damages a packet, and then corrects its checksums.
    fn damage(packet: &mut Self::Packet, input: &mut Input);

    fn links_of(number: u8) -> impl Iterator<Item = u8> {
        (0..).zip(Self::LINKS).filter(move |(_, on)| on.contains(&number)).map(|(link, _)| link)
    }
}

struct Member<N> {
    number: u8,
    node: N,
    /// A bit for each link on which the node's port is down.
    unplugged: u8,
}

/// The script, and what it needs to know about the packets that the nodes send.
struct Script<'a, N: Node> {
    input: Input<'a>,
    variant: Variant,
    /// The latest packets, newest first.
    history: VecDeque<Sent<u8, N::Packet>>,
    /// One bit for each of the next packets, lowest first. A set bit damages the packet.
    damage_pattern: u32,
    /// When the current second began, and the packets since.
    rate: (Duration, usize),
}

type Net<N> = Network<Member<N>>;

pub fn run<N: Node>(script: &[u8]) {
    // The FIB takes its hash key from the thread's generator, and each node its seed.
    fastrand::seed(1);
    let mut input = Input(script);
    let variant = Variant(input.below(16));
    let may_forge = input.below(4) > 0;
    let mut net: Net<N> = Network::new(1, DELAY);
    for number in 1..=N::LINKS.concat().into_iter().max().unwrap_or(0) {
        ports_of::<N>(number).for_each(|(_, port)| net.attach(number, port));
        net.boot(number, Member::boot(number, variant, net.now()));
    }
    let (history, damage_pattern, rate) = Default::default();
    let mut script = Script { input, variant, history, damage_pattern, rate };
    assert!(script.converges(&mut net), "the network does not converge");
    while !script.input.0.is_empty() && net.polls < MAX_POLLS {
        script.step(&mut net, may_forge);
        script.pass(&mut net, Duration::ZERO);
        let now = net.now();
        net.nodes_mut().for_each(|it| it.node.check(now));
    }
    script.repair(&mut net);
    assert!(script.converges(&mut net) || may_forge, "the network does not converge again");
}

impl<N: Node> testnet::Node for Member<N> {
    type Id = u8;
    type Packet = N::Packet;
    const MAX_REPOLLS: u32 = 15;

    fn receive(&mut self, now: Instant, port: PortId, packet: N::Packet) {
        if self.is_on(port.index() as u8) {
            self.node.receive(now, port.index() as u8, &packet);
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, N::Packet)>) -> Option<Instant> {
        let deadline = self.node.poll(now, sent);
        sent.retain(|(port, _)| self.is_on(port.index() as u8));
        deadline
    }
}

impl<N: Node> Member<N> {
    fn boot(number: u8, variant: Variant, now: Instant) -> Self {
        let mut node = N::boot(number, variant, fastrand::u64(..), now);
        N::links_of(number).for_each(|link| node.set_link(now, link, true));
        Self { number, node, unplugged: 0 }
    }

    fn is_on(&self, link: u8) -> bool {
        N::links_of(self.number).any(|it| it == link) && self.unplugged >> link & 1 == 0
    }

    fn toggle(&mut self, now: Instant, link: u8) {
        self.unplugged ^= 1 << link;
        self.node.set_link(now, link, self.is_on(link));
    }

    fn reconfigure(&mut self, now: Instant, variant: Variant) {
        self.node.reconfigure(now, variant);
        for link in N::links_of(self.number) {
            self.node.set_link(now, link, self.is_on(link));
        }
    }
}

impl<N: Node> Script<'_, N> {
    fn step(&mut self, net: &mut Net<N>, may_forge: bool) {
        let now = net.now();
        let input = &mut self.input;
        let link = input.below(N::LINKS.len() as u8);
        let number = input.pick(N::LINKS[usize::from(link)]);
        let member = net.node(number);
        match input.below(if may_forge { 40 } else { 16 }) {
            0..4 => {
                let pause = input.duration(N::LONGEST_PAUSE);
                self.pass(net, pause);
            }
            4..7 => self.pass(net, DELAY),
            7..11 => member.node.act(now, input),
            11 => net.loss_pattern = u32::from_le_bytes(input.array()),
            // The node is muted, or heard again.
            12 => {
                let ends = net.links.iter_mut().flat_map(|link| link.senders(Some(number)));
                ends.for_each(|end| end.delivery = 1.0 - end.delivery);
            }
            13 => member.toggle(now, link),
            14 if input.flag() => member.reconfigure(now, Variant(input.byte())),
            14 => net.boot(number, Member::boot(number, self.variant, now)),
            15 => self.repeat(net, false),
            16..20 => self.repeat(net, true),
            20 => self.damage_pattern = 1 << input.below(32),
            _ => {
                let mut packet = N::forge(link, input);
                if input.rarely() {
                    N::damage(&mut packet, input);
                }
                net.inject(link.into(), None, &packet);
            }
        }
    }

    fn repeat(&mut self, net: &mut Net<N>, damaged: bool) {
        let index = usize::from(self.input.byte()) % self.history.len().max(1);
        let Some(mut sent) = self.history.get(index).cloned() else { return };
        if damaged {
            N::damage(&mut sent.packet, &mut self.input);
        }
        net.inject(sent.port.index(), Some(sent.node), &sent.packet);
    }

    fn pass(&mut self, net: &mut Net<N>, time: Duration) {
        net.run_with(time, |net, mut sent| {
            if sent.time >= self.rate.0 + Duration::from_secs(1) {
                self.rate = (sent.time, 0);
            }
            self.rate.1 += 1;
            assert!(self.rate.1 <= MAX_RATE, "there is a storm on link {}", sent.port.index());
            self.history.truncate(HISTORY - 1);
            self.history.push_front(sent.clone());
            if self.damage_pattern & 1 == 1 {
                N::damage(&mut sent.packet, &mut self.input);
            }
            self.damage_pattern >>= 1;
            net.transmit(sent);
        });
    }

    fn repair(&mut self, net: &mut Net<N>) {
        (net.loss_pattern, self.damage_pattern) = (0, 0);
        net.links.iter_mut().for_each(|link| link.set_loss(0.0));
        net.act_on_all(|member, now| {
            member.unplugged = 0;
            member.reconfigure(now, self.variant);
        });
    }

    fn converges(&mut self, net: &mut Net<N>) -> bool {
        const CHECKS: u32 = 16;
        (0..CHECKS).any(|_| {
            self.pass(net, N::CONVERGENCE_TIMEOUT / CHECKS);
            net.act_on_all(|it, now| it.node.check(now));
            net.ids().into_iter().all(|id| net.act(id, |it, now| it.node.has_converged(now)))
        })
    }
}

/// Every port that a node has.
pub fn ports_of<N: Node>(number: u8) -> impl Iterator<Item = (u8, PortId)> {
    N::links_of(number).map(|link| (link, plan::port(link)))
}
