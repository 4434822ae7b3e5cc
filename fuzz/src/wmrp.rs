//! WMRP and the pipeline: four Rbridges, with a loop, a narrow link, and a LAN that two of them share.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use control::Output;
use control::mld::{AccessSettings, Mode};
use control::wmrp::{Config, Keys, Medium, Port, PortSettings, Radio, Refresh, Station, Wmrp};
use dataplane::pipeline::Pipeline;
use fib::{Capacity, Injection, PortFlags, PortId, Role, Update, Writer};
use wire::ethernet::{self, Envelope, Ethernet};
use wire::ping::{self, Ping};
use wire::tunnel::{Fragment, TREE_LABEL, Tunnel};
use wire::wmrp::*;
use wire::{Mac, NodeId, Vlan};

use crate::frames::{self, RECEIVE, Worker};
use crate::network::{self, Node, Variant};
use crate::{Input, plan};

const ROLES: [Role; 5] = [Role::Core, Role::Core, Role::Auto, Role::Access, Role::Access];
const MTUS: [u16; 5] = [1600, MIN_MTU, 1500, 1500, 1500];
const MAX_TERMINALS: usize = 8;

pub fn run(script: &[u8]) {
    network::run::<Rbridge>(script);
}

pub(crate) struct Rbridge {
    number: u8,
    variant: Variant,
    wmrp: Wmrp,
    writer: Writer,
    worker: Worker,
}

fn id(number: u8) -> NodeId {
    NodeId::new(number.into()).expect("nodes are numbered from 1")
}

fn config(number: u8, variant: Variant) -> Config {
    Config {
        derived_id: variant.has(0),
        keys: Keys::new((variant.has(1) && variant.has(2)).then_some(&b"key"[..])),
        ageing: Duration::from_secs(10),
        max_terminals: variant.limit(MAX_TERMINALS),
        refresh: if variant.has(3) { Refresh::Fixed } else { Refresh::BackOff },
        ..Config::new(id(number))
    }
}

impl Node for Rbridge {
    type Packet = Vec<u8>;
    const LINKS: &[&[u8]] = &[&[1, 2, 3], &[3, 4], &[2, 4], &[1, 2], &[4]];
    const CONVERGENCE_TIMEOUT: Duration = Duration::from_secs(48);
    const LONGEST_PAUSE: Duration = Duration::from_secs(17);

    fn boot(number: u8, variant: Variant, seed: u64, now: Instant) -> Self {
        let capacity = Capacity { terminals: MAX_TERMINALS, routes: 0 };
        let writer = Writer::on_heap(id(number), capacity).unwrap();
        let worker = Worker::new(writer.fib(), variant.has(2), now);
        let wmrp = Wmrp::new(config(number, variant), seed, now);
        Self { number, variant, wmrp, writer, worker }
    }

    fn reconfigure(&mut self, _: Instant, variant: Variant) {
        self.variant = variant;
        self.wmrp.reconfigure(config(self.number, variant));
    }

    fn set_link(&mut self, now: Instant, link: u8, up: bool) {
        let (role, mtu) = (ROLES[usize::from(link)], MTUS[usize::from(link)]);
        let (port, mac) = (plan::port(link), plan::mac(link, self.number));
        let flags = PortFlags::from(role)
            .with(PortFlags::UP, up)
            .with(PortFlags::VIRTUAL, self.variant.has(0))
            .with(PortFlags::GUARDED, self.variant.has(1))
            .with(PortFlags::UNTRUSTED, self.variant.has(4));
        let entry = fib::Port { ifindex: u32::from(link) + 1, mac, mtu, flags };
        self.writer.apply(Update::Port(port, Some(entry))).unwrap();
        let cost = self.variant.has(5).then_some(u16::MAX);
        let is_access_point = link == 2 && self.number == 4;
        let radio = Radio { channel_mhz: Some(2412), is_access_point };
        let medium = Medium { rate_kbps: None, radio: self.variant.has(4).then_some(radio) };
        let settings = PortSettings { cost, max_terminals: 6, max_bindings: 8 };
        let state = Port { name: link.to_string(), role, mac, mtu, medium, settings };
        self.wmrp.set_port(now, port, up.then_some(state));
    }

    fn receive(&mut self, now: Instant, link: u8, frame: &Vec<u8>) {
        if ethernet::Header::parse(frame).is_ok_and(|(it, _)| it.ether_type == ethernet::WMRP) {
            self.wmrp.receive(now, plan::port(link), frame);
        } else {
            self.worker.forward(RECEIVE, now, plan::port(link), frame);
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Vec<u8>)>) -> Option<Instant> {
        self.worker.effects.events.drain(..).for_each(|event| self.wmrp.observe(now, event));
        self.wmrp.note_traffic(|id| self.writer.fib().take_next_hop_used(id));
        let due = self.wmrp.poll(now, |terminal| self.writer.fib().take_seen(terminal));
        while let Some(output) = self.wmrp.next_output() {
            match output {
                Output::Update(update) => self.writer.apply(update).unwrap(),
                Output::Transmit(port, frame) => {
                    check_control(port, &frame);
                    sent.push((port, frame));
                }
                Output::Inject(Injection::Send(port, frame)) => sent.push((port, frame)),
                Output::Inject(Injection::Release(port, frame)) => {
                    self.worker.forward(Pipeline::release, now, port, &frame);
                }
                Output::Inject(Injection::Resume(port, frame)) => {
                    self.worker.forward(Pipeline::resume, now, port, &frame);
                }
            }
        }
        while self.wmrp.next_station_to_drop().is_some() {}
        sent.append(&mut self.worker.effects.sent);
        Some(if self.worker.effects.events.is_empty() { due } else { now })
    }

    fn act(&mut self, now: Instant, input: &mut Input) {
        let link = input.pick(&Vec::from_iter(Self::links_of(self.number)));
        let port = plan::port(link);
        match input.below(12) {
            0 => {
                self.wmrp.leave(port);
                self.set_link(now, link, false);
                self.set_link(now, link, true);
            }
            1 => {
                let mode = input.pick(&[Mode::Listeners, Mode::Router, Mode::Flood]);
                let settings = crate::mld::settings(Variant(input.byte()));
                self.wmrp.configure_multicast(now, port, AccessSettings { settings, mode });
            }
            2 => {
                let stations = input.list(3, |input| station(link, input));
                self.wmrp.set_stations(now, port, &stations);
            }
            _ => self.receive(now, link, &frames::any(frames::terminal(input), input)),
        }
    }

    fn check(&mut self, now: Instant) {
        let Self { wmrp, writer, .. } = self;
        assert!(wmrp.terminals(now).len() <= MAX_TERMINALS);
        assert_eq!(writer.fib().node_id(), wmrp.status(now).node);
        assert!(wmrp.links().iter().all(|(_, cost)| *cost > 0));
        assert!(wmrp.nodes().iter().all(|it| it.metric >= it.hops && it.hops > 0));
        for it in wmrp.nodes() {
            assert!(it.path_mtu >= MIN_MTU && writer.fib().path_mtu(it.node) == it.path_mtu);
        }
        for it in wmrp.neighbors(now) {
            assert!((MIN_MTU..=it.mtu.min(MTUS[it.port.index()])).contains(&it.link_mtu));
        }
        let _ = (wmrp.bindings(now), wmrp.lans(now), wmrp.mesh_peers());
        wmrp.multicast().remote_filters().for_each(drop);
        wmrp.multicast().links().for_each(|(_, _, link, _)| link.groups(now).for_each(drop));
    }

    fn has_converged(&mut self, _: Instant) -> bool {
        self.wmrp.nodes().len() == 3
    }

    fn forge(link: u8, input: &mut Input) -> Vec<u8> {
        let on_link = Self::LINKS[usize::from(link)];
        let from = if input.rarely() { input.host() } else { input.pick(on_link) };
        let (source, to) = (plan::mac(link, from), plan::mac(link, input.pick(on_link)));
        match input.below(8) {
            2.. if ROLES[usize::from(link)] == Role::Access => {
                frames::any(frames::terminal(input), input)
            }
            5.. => labelled(to, source, input),
            _ => {
                let destination = if input.rarely() { to } else { Mac::BROADCAST };
                let envelope = Envelope { destination, source, vlan: Vlan::NONE };
                let mut frame = envelope.begin(ethernet::WMRP);
                (0..=input.below(2)).for_each(|_| message(link, from, input, &mut frame));
                frame
            }
        }
    }

    fn damage(frame: &mut Vec<u8>, input: &mut Input) {
        frames::damage(frame, input);
    }
}

fn check_control(port: PortId, frame: &[u8]) {
    let frame = Ethernet::parse(frame).unwrap();
    // An echo repeats its probe, which may have been forged.
    if frame.payload[0] != Kind::ECHO.0 {
        assert!(frame.payload.len() <= MTUS[port.index()].into());
        for message in Message::parse_all(frame.payload) {
            let Message { header, body } = message.expect("a message that is sent parses");
            Entry::parse_all(header.key.kind, body).expect("its entries parse");
        }
    }
}

fn station(link: u8, input: &mut Input) -> Station {
    Station {
        mac: if input.flag() { plan::mac(link, input.host()) } else { frames::terminal(input) },
        association: input.below(2).into(),
        idle: Duration::from_secs(input.boundary_u16().into()),
        rate_kbps: input.maybe(|it| it.boundary(32)),
        signal_dbm: input.maybe(|it| it.byte() as i8),
    }
}

fn labelled(to: Mac, source: Mac, input: &mut Input) -> Vec<u8> {
    let egress = if input.flag() { TREE_LABEL } else { input.host().into() };
    let tunnel = Tunnel::new(egress, id(input.host()));
    let tunnel = Tunnel { ttl: input.boundary_u8(), inspect: input.flag(), ..tunnel };
    if input.rarely() {
        let kind = input.pick(&[ping::Kind::Request, ping::Kind::Reply, ping::Kind::Expired]);
        let header = Tunnel { ping: true, ..tunnel }.header(to, source);
        return [&header[..], &Ping { kind, ttl: 1, id: 1 }.payload()].concat();
    }
    let inner = frames::any(frames::terminal(input), input);
    if !input.rarely() {
        return [&tunnel.header(to, source)[..], &inner].concat();
    }
    let (offset, total) = (input.pick(&[0, 32, 31]), input.pick(&[64, 64, 1500, u16::MAX]));
    let fragment = Fragment { splitter: id(1), id: input.below(2).into(), offset, total };
    [&tunnel.fragment_header(to, source, fragment, 32)[..], &inner[..32]].concat()
}

fn message(link: u8, from: u8, input: &mut Input, frame: &mut Vec<u8>) {
    let (kind, body) = match input.below(12) {
        0 => (
            Kind::HELLO,
            Hello { htime: Vtime(input.byte()), port_mtu: input.maybe(mtu) }.body().into(),
        ),
        1 => {
            let heard = input.list(3, |it| plan::mac(link, it.host()));
            let mtu = mtu(input);
            (Kind::LINK, Link { version: VERSION, partial: input.rarely(), mtu, heard }.body())
        }
        2 => (Kind::BEACON, vec![input.below(8), 0, 0, 0]),
        3 => {
            let mut end = 0;
            let ranges = input.list(3, |input| {
                end += input.pick(&[1, 1 << 20, 3 << 20, Key::END]);
                Summary { end, count: input.boundary(32), fingerprint: 0 }
            });
            let to = input.maybe(|it| id(it.host()));
            (Kind::DIGEST, Digest { to, last: input.flag(), start: 0, ranges }.body())
        }
        4 => (Kind(input.below(24)), input.list(24, Input::boundary_u8)),
        _ => {
            let sort = input.below(8);
            let vlan = frames::vlan(input);
            let mut body = Vec::new();
            let kind = kind_of(&entry(sort, vlan, &mut Input(&[])));
            input.list(4, |it| entry(sort, vlan, it)).iter().for_each(|it| it.emit(&mut body));
            (kind, body)
        }
    };
    let (originator, ttl, hops) = if Entry::size(kind).is_some() != input.rarely() {
        (input.host(), input.pick(&[255, 255, 2, 1]), input.boundary_u8())
    } else {
        (from, 1, 0)
    };
    let key = Key { originator: id(originator), kind, part: input.pick(&[0, 0, 1, PARTS - 1]) };
    let vtime = Vtime(input.byte());
    let (sequence, clock) = (input.boundary_u16(), Clock(input.boundary(32)));
    Message { header: Header { key, vtime, ttl, hops, sequence, clock }, body: &body }.emit(frame);
}

fn mtu(input: &mut Input) -> u16 {
    input.pick(&[1600, MIN_MTU, 0, u16::MAX])
}

fn entry(sort: u8, vlan: Vlan, input: &mut Input) -> Entry {
    let mac = frames::terminal(input);
    match sort {
        0 => Entry::Neighbor(id(input.host())),
        1 => Entry::Cost(id(input.host()), input.boundary_u16()),
        2 => Entry::Lan(plan::mac(3, input.host()), plan::mac(3, input.host())),
        3 => Entry::Terminal(Terminal { vlan, mac, idle_seconds: input.boundary_u16() }),
        4 => {
            let address = frames::ipv4(input);
            let seconds_left = input.boundary(32);
            Entry::Lease(Lease { vlan, address, mac, seconds_left })
        }
        5 => {
            let address: IpAddr =
                if input.flag() { input.address().into() } else { frames::ipv4(input).into() };
            Entry::Binding(Binding { vlan, address, mac, router: input.flag() })
        }
        6 => Entry::Mtu(id(input.host()), mtu(input)),
        _ => {
            let [group, source] = [input.maybe(Input::group), input.maybe(Input::address)]
                .map(|it| it.unwrap_or(0.into()));
            Entry::Interest(Interest { vlan, group, source, exclude: input.flag() })
        }
    }
}

/// The type of the messages that list such entries.
pub(crate) fn kind_of(entry: &Entry) -> Kind {
    match entry {
        Entry::Neighbor(_) => Kind::TC,
        Entry::Cost(..) => Kind::COST,
        Entry::Mtu(..) => Kind::MTU,
        Entry::Lan(..) => Kind::LAN,
        Entry::Terminal(Terminal { vlan: Vlan::NONE, .. }) => Kind::MC,
        Entry::Terminal(_) => Kind::VLAN_MC,
        Entry::Lease(Lease { vlan: Vlan::NONE, .. }) => Kind::IC,
        Entry::Lease(_) => Kind::VLAN_IC,
        Entry::Binding(_) => Kind::BINDING,
        Entry::Interest(_) => Kind::INTEREST,
    }
}
