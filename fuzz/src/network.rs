//! A few instances of a protocol on shared links, and a script that torments them.
//!
//! The network first forms. Each step of the script then lets time pass, loses, repeats, damages
//! or forges packets, breaks a link, or restarts or reconfigures a node. Throughout, no node may
//! spin, cause a storm, or break its own invariants. At the end all is put right, and unless
//! a packet has lied the network must form again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fib::PortId;

use crate::{Input, plan};

const DELAY: Duration = Duration::from_millis(1);
/// How many of the latest packets can be repeated.
const HISTORY: usize = 64;
/// A node may ask to be polled again at once, but not for ever.
const MAX_POLLS_AT_ONCE: usize = 16;
/// More packets than this in a second are a storm.
const MAX_RATE: usize = 3000;
/// The script is cut short after this many polls.
const BUDGET: usize = 4000;

/// Bits that choose a configuration. A network starts with only the low four, and must form with any.
#[derive(Clone, Copy)]
pub struct Variant(pub u8);

impl Variant {
    pub fn has(self, bit: u8) -> bool {
        self.0 >> bit & 1 == 1
    }

    /// Of a table, and at times so low that ordinary work reaches it.
    pub fn limit(self, usual: usize) -> usize {
        if self.has(7) { usual / 4 } else { usual }
    }
}

/// How full a table was. One whose limit was lowered may stay over it, but not grow.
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
    /// How long the network may take to form.
    const PATIENCE: Duration;
    const LONGEST_PAUSE: Duration;

    fn boot(number: u8, variant: Variant, seed: u64, now: Instant) -> Self;
    fn reconfigure(&mut self, now: Instant, variant: Variant);
    fn set_link(&mut self, now: Instant, link: u8, up: bool);
    /// It gets all that is sent on the link.
    fn receive(&mut self, now: Instant, link: u8, packet: &Self::Packet);
    /// Checks each packet that it adds to `sent`, and returns when to call again.
    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Self::Packet)>) -> Option<Instant>;
    /// Something that its operator, its hosts or the rest of the daemon might do.
    fn act(&mut self, now: Instant, input: &mut Input);
    /// Takes every view, and asserts what must always hold.
    fn check(&mut self, now: Instant);
    fn has_formed(&mut self, now: Instant) -> bool;
    /// A packet that is well formed, and may say anything.
    fn forge(link: u8, input: &mut Input) -> Self::Packet;
    /// Mends its checksums afterwards.
    fn damage(packet: &mut Self::Packet, input: &mut Input);

    fn links_of(number: u8) -> impl Iterator<Item = u8> {
        (0..).zip(Self::LINKS).filter(move |(_, on)| on.contains(&number)).map(|(link, _)| link)
    }
}

#[derive(Clone)]
struct Sent<P> {
    /// 0 for a forgery.
    from: u8,
    link: u8,
    packet: P,
}

struct Member<N> {
    number: u8,
    node: N,
    due: Option<Instant>,
    /// A bit for each link.
    unplugged: u8,
}

struct Network<'a, N: Node> {
    input: Input<'a>,
    variant: Variant,
    now: Instant,
    members: Vec<Member<N>>,
    in_flight: VecDeque<(Instant, Sent<N::Packet>)>,
    history: VecDeque<Sent<N::Packet>>,
    /// A bit for each of the next packets.
    to_lose: u32,
    to_damage: u32,
    /// A bit for each node whose packets are all lost.
    muted: u8,
    /// When the second began, and the packets since.
    rate: (Instant, usize),
    polls: usize,
}

pub fn run<N: Node>(script: &[u8]) {
    // The FIB takes its hash key from the thread's generator, and each node its seed.
    fastrand::seed(1);
    let (mut input, now) = (Input(script), Instant::now());
    let (variant, may_lie) = (Variant(input.below(16)), input.below(4) > 0);
    let count = N::LINKS.concat().into_iter().max().unwrap_or(0);
    let mut network = Network::<N> {
        input,
        variant,
        now,
        members: (1..=count).map(|number| Member::boot(number, variant, now)).collect(),
        in_flight: VecDeque::new(),
        history: VecDeque::new(),
        to_lose: 0,
        to_damage: 0,
        muted: 0,
        rate: (now, 0),
        polls: 0,
    };
    assert!(network.forms_within(N::PATIENCE), "the network does not form");
    while !network.input.0.is_empty() && network.polls < BUDGET {
        network.step(may_lie);
        network.pass(Duration::ZERO);
        network.check();
    }
    network.put_right();
    let has_formed = network.forms_within(N::PATIENCE);
    assert!(has_formed || may_lie, "the network does not form again");
}

impl<N: Node> Member<N> {
    fn boot(number: u8, variant: Variant, now: Instant) -> Self {
        let mut node = N::boot(number, variant, fastrand::u64(..), now);
        N::links_of(number).for_each(|link| node.set_link(now, link, true));
        Self { number, node, due: Some(now), unplugged: 0 }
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

impl<N: Node> Network<'_, N> {
    fn step(&mut self, may_lie: bool) {
        let (now, input) = (self.now, &mut self.input);
        let link = input.below(N::LINKS.len() as u8);
        let member = &mut self.members[usize::from(input.pick(N::LINKS[usize::from(link)]) - 1)];
        member.due = Some(now);
        match input.below(if may_lie { 40 } else { 16 }) {
            0..4 => {
                let pause = input.duration(N::LONGEST_PAUSE);
                self.pass(pause);
            }
            4..7 => self.pass(DELAY),
            7..11 => member.node.act(now, input),
            11 => self.to_lose = u32::from_le_bytes(input.array()),
            12 => self.muted ^= 1 << member.number,
            13 => member.toggle(now, link),
            14 if input.flag() => member.reconfigure(now, Variant(input.byte())),
            14 => *member = Member::boot(member.number, self.variant, now),
            15 => self.repeat(false),
            16..20 => self.repeat(true),
            20 => self.to_damage = 1 << input.below(32),
            _ => {
                let mut packet = N::forge(link, input);
                if input.rarely() {
                    N::damage(&mut packet, input);
                }
                self.deliver(&Sent { from: 0, link, packet });
            }
        }
    }

    fn repeat(&mut self, damaged: bool) {
        let index = usize::from(self.input.byte()) % self.history.len().max(1);
        let Some(mut sent) = self.history.get(index).cloned() else { return };
        if damaged {
            N::damage(&mut sent.packet, &mut self.input);
        }
        self.deliver(&sent);
    }

    fn deliver(&mut self, Sent { from, link, packet }: &Sent<N::Packet>) {
        for member in self.members.iter_mut().filter(|it| it.number != *from && it.is_on(*link)) {
            member.node.receive(self.now, *link, packet);
            member.due = Some(self.now);
        }
    }

    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            let timers = self.members.iter().filter_map(|it| it.due);
            let next = timers.chain(self.in_flight.front().map(|(at, _)| *at)).min();
            let Some(next) = next.filter(|next| *next <= end) else { break };
            self.now = next;
            while let Some((_, sent)) = self.in_flight.pop_front_if(|(at, _)| *at <= next) {
                self.deliver(&sent);
            }
            (0..self.members.len()).for_each(|index| self.poll(index));
        }
        self.now = end;
    }

    fn poll(&mut self, index: usize) {
        let (now, member, mut sent) = (self.now, &mut self.members[index], Vec::new());
        let (from, first) = (member.number, self.polls);
        while member.due.is_some_and(|due| due <= now) {
            member.due = member.node.poll(now, &mut sent);
            self.polls += 1;
            assert!(self.polls - first <= MAX_POLLS_AT_ONCE, "node {from} spins");
        }
        sent.retain(|(port, _)| member.is_on(port.index() as u8));
        for (port, packet) in sent {
            self.transmit(Sent { from, link: port.index() as u8, packet });
        }
    }

    fn transmit(&mut self, mut sent: Sent<N::Packet>) {
        if self.now >= self.rate.0 + Duration::from_secs(1) {
            self.rate = (self.now, 0);
        }
        self.rate.1 += 1;
        assert!(self.rate.1 <= MAX_RATE, "there is a storm on link {}", sent.link);
        self.history.truncate(HISTORY - 1);
        self.history.push_front(sent.clone());
        if self.to_damage & 1 == 1 {
            N::damage(&mut sent.packet, &mut self.input);
        }
        if self.to_lose & 1 == 0 && self.muted >> sent.from & 1 == 0 {
            self.in_flight.push_back((self.now + DELAY, sent));
        }
        (self.to_lose, self.to_damage) = (self.to_lose >> 1, self.to_damage >> 1);
    }

    fn check(&mut self) {
        self.members.iter_mut().for_each(|it| it.node.check(self.now));
    }

    fn put_right(&mut self) {
        (self.to_lose, self.to_damage, self.muted) = (0, 0, 0);
        for member in &mut self.members {
            (member.unplugged, member.due) = (0, Some(self.now));
            member.reconfigure(self.now, self.variant);
        }
    }

    fn forms_within(&mut self, patience: Duration) -> bool {
        const LOOKS: u32 = 16;
        (0..LOOKS).any(|_| {
            self.pass(patience / LOOKS);
            self.check();
            self.members.iter_mut().for_each(|it| it.due = Some(self.now));
            self.members.iter_mut().all(|it| it.node.has_formed(self.now))
        })
    }
}

/// Every port that a node has.
pub fn ports_of<N: Node>(number: u8) -> impl Iterator<Item = (u8, PortId)> {
    N::links_of(number).map(|link| (link, plan::port(link)))
}
