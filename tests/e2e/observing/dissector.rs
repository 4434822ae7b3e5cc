//! The Wireshark dissector, against the frames of real daemons.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::process::Command;

use lab::Sources;
use wire::wmrp::{Beacon, Digest, Entry, Hello, Kind, Link, Message, PortCost, Seal};
use wire::{Mac, Vlan, ethernet};

use super::source;
use crate::support::frames::is_wmrp;
use crate::support::scripted::message;
use crate::support::*;

const FIELDS: &str = "type vtime size originator part ttl hops sequence clock htime neighbor cost \
    vlan mac idle ipv4 ipv6 lease router port rival exclude group source version partial mtu heard \
    last addressee start end count fingerprint forwarder listening core token run counter tag nonce \
    port_mtu link_mtu";

/// A frame's values for each field, in order.
type Fields = BTreeMap<String, Vec<String>>;

fn tshark(net: &Net, frames: &[Vec<u8>], fields: &str) -> Vec<Fields> {
    let mut command = Command::new("tshark");
    command.arg("-X").arg(format!("lua_script:{}", source("packaging/wmrp.lua").display()));
    command.args(["-n", "-r", "-", "-T", "json", "-e", "_ws.lua.error"]);
    command.args(fields.split_whitespace().map(|field| format!("-ewmrp.{field}")));
    let json = lab::output(command.stdin(net.pcap(frames))).unwrap();
    let packets: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
    let fields = |it: &serde_json::Value| serde_json::from_value(it["_source"]["layers"].clone());
    // Wireshark 4.2 spells booleans out.
    let plain = |it: String| it.replace("True", "1").replace("False", "0");
    let tidy = |(name, values): (String, Vec<String>)| {
        (name.replace("wmrp.", ""), values.into_iter().map(plain).collect())
    };
    let packets = packets.iter().map(|it| fields(it).unwrap());
    packets.map(|it: Fields| it.into_iter().map(tidy).collect()).collect()
}

/// A frame's fields, according to the daemon's own parser.
fn parsed(frame: &[u8]) -> Fields {
    let mut fields = Fields::new();
    macro_rules! put {
        ($($name:ident = $value:expr),*) => {{
            $(fields.entry(stringify!($name).into()).or_default().push($value.to_string());)*
        }};
    }
    let hex = |bytes: &[u8]| bytes.iter().map(|it| format!("{it:02x}")).collect::<String>();
    let word = |it: u64| format!("{it:#018x}");
    let bit = |it: bool| u8::from(it);
    for message in Message::parse_all(&frame[14..]).map(Result::unwrap) {
        let Message { header: it, body } = message;
        let kind = message.header.key.kind;
        fields.entry("type".into()).or_default().push(kind.0.to_string());
        put!(vtime = it.vtime.duration().as_secs_f64(), size = message.size(), part = it.key.part);
        put!(originator = it.key.originator, ttl = it.ttl, hops = it.hops, clock = it.clock.0);
        put!(sequence = it.sequence);
        match kind {
            Kind::HELLO => {
                let it = Hello::parse(body).unwrap();
                put!(htime = it.htime.duration().as_secs_f64(), port_mtu = it.port_mtu.unwrap());
            }
            Kind::LINK => {
                let it = Link::parse(body).unwrap();
                put!(version = it.version, partial = bit(it.partial), mtu = it.mtu);
                it.heard.iter().for_each(|mac| put!(heard = mac));
            }
            Kind::DIGEST => {
                let it = Digest::parse(body).unwrap();
                put!(last = bit(it.last), addressee = it.to.map_or(0, |it| it.get()));
                put!(start = word(it.start));
                for it in it.ranges {
                    put!(end = word(it.end), count = it.count, fingerprint = word(it.fingerprint));
                }
            }
            Kind::BEACON => {
                let it = Beacon::parse(body).unwrap();
                put!(forwarder = bit(it.forwarding), listening = bit(it.listening));
                put!(core = bit(it.core));
            }
            Kind::SEAL => {
                let (it, tags) = Seal::parse(body).unwrap();
                put!(run = word(it.run), counter = it.counter);
                tags.iter().for_each(|tag| put!(tag = hex(tag)));
            }
            Kind::PORT_COST => put!(cost = PortCost::parse(body).unwrap().0),
            Kind::PROBE | Kind::ECHO => put!(token = hex(body)),
            Kind::CHALLENGE | Kind::RESPONSE => put!(nonce = hex(body)),
            Kind::VLAN_MC | Kind::VLAN_IC | Kind::BINDING | Kind::INTEREST => {
                let entries = body.chunks(Entry::size(kind).unwrap());
                entries.for_each(|it| {
                    put!(vlan = Vlan::of_tag(u16::from_be_bytes([it[0], it[1]])).get())
                });
            }
            _ => {}
        }
        for entry in Entry::parse_all(kind, body).unwrap() {
            match entry {
                Entry::Neighbor(node) => put!(neighbor = node),
                Entry::Cost(node, cost) => put!(neighbor = node, cost = cost),
                Entry::Mtu(node, mtu) => put!(neighbor = node, link_mtu = mtu),
                Entry::Lan(own, heard) => put!(port = own, rival = heard),
                Entry::Terminal(it) => put!(mac = it.mac, idle = it.idle_seconds),
                Entry::Lease(it) => put!(ipv4 = it.address, mac = it.mac, lease = it.seconds_left),
                Entry::Interest(it) => {
                    put!(exclude = bit(it.exclude), group = it.group, source = it.source)
                }
                Entry::Binding(it) => {
                    put!(router = bit(it.router), mac = it.mac);
                    match it.address {
                        IpAddr::V4(it) => put!(ipv4 = it, ipv6 = it.to_ipv6_mapped()),
                        IpAddr::V6(it) => put!(ipv6 = it),
                    }
                }
            }
        }
    }
    fields
}

#[test]
fn tshark_reads_every_type_as_the_daemon_does() {
    let mut net = Net::new("xdp");
    let [west, east] = ["west", "east"].map(|name| net.quiet_host(name));
    let core = net.hub("core", &[(&west, "core"), (&east, "core")]);
    let shared = net.hub("shared", &[(&west, "shared"), (&east, "shared")]);
    let taps = [core.tap(0), core.tap(1), shared.tap(0)];
    let (server, client) = (net.terminal(1, (&west, "lan")), net.station(2, (&east, "lan")));
    net.write("key", "one key of sixteen bytes\nand another of the same");
    net.config =
        "mesh.key_file = 'key'\nport = [{ name = 'core', role = 'core', cost = 300 }]".into();
    let daemons = [(&west, 1), (&east, 1_000_000)].map(|(host, id)| {
        net.daemon(host, &format!("--access lan --access shared --node-id {id}"))
    });
    converge(&daemons.each_ref());
    daemons.iter().for_each(|it| it.wait_for_port("lan"));

    let _dnsmasq = net.dhcp_server(&server.host);
    let _member = server.join("ff05::7", Sources::AllBut(&[]));
    client.get_lease();
    // The kernel may have no VLAN devices, so the server repeats its replies with a tag.
    let is_dhcp = |frame: &Vec<u8>| frame.len() > 282 && frame[34..38] == [0, 67, 0, 68];
    for reply in client.tap.drain().into_iter().filter(is_dhcp) {
        server.send(&frames::in_vlan(&reply));
    }
    server.send(&frames::announcement(server.mac, server.v4()));
    server.send(&frames::advertisement(server.mac));
    until("a ping", || daemons[0].ask("ping 1000000 -c 1").is_ok());

    let mut frames = Vec::new();
    let mut missing = (1..=20).collect::<BTreeSet<u8>>();
    let all_seen = lab::wait_until("every type", TIMEOUT, || {
        for frame in taps.iter().flat_map(lab::Tap::drain) {
            for message in Message::parse_all(if is_wmrp(&frame) { &frame[14..] } else { &[] }) {
                missing.remove(&message.unwrap().header.key.kind.0);
            }
            frames.push(frame);
        }
        missing.is_empty()
    });
    assert!(all_seen.is_ok(), "no message had the types {missing:?}");
    let dissected = tshark(&net, &frames, &format!("{FIELDS} malformed data ping.kind"));
    assert_eq!(dissected.len(), frames.len());
    for (frame, fields) in frames.iter().zip(&dissected).filter(|(frame, _)| is_wmrp(frame)) {
        assert_eq!(*fields, parsed(frame));
    }
    let pings = dissected.iter().filter_map(|it| it.get("ping.kind")).flatten();
    assert_eq!(pings.map(String::as_str).collect::<BTreeSet<&str>>(), ["1", "2"].into());
}

#[test]
fn it_marks_just_the_damaged_frames_and_survives_any() {
    let frame = |payload: &[u8]| {
        [&frames::envelope(Mac::BROADCAST, Mac([2; 6])).begin(ethernet::WMRP), payload].concat()
    };
    let of = |kind: Kind, body: &[u8]| message(0, kind, 5, 255, body);
    let tc = of(Kind::TC, &[0, 0, 0, 7]);
    let cases = [
        ([&tc[..], &[0; 26]].concat(), false),
        (of(Kind(200), &[1, 2, 3]), false),
        (of(Kind::MC, &[]), false),
        (tc[..19].to_vec(), true),
        (tc[..9].to_vec(), true),
        (of(Kind::TC, &[0, 0, 0, 7, 0]), true),
        (of(Kind::TC, &[0; 4]), true),
        (of(Kind::COST, &[0, 0, 0, 7, 0, 0]), true),
        (of(Kind::MTU, &[0, 0, 0, 7, 2, 64]), false),
        (of(Kind::MTU, &[0, 0, 0, 7, 2, 63]), true),
        (of(Kind::MC, &[1; 8]), true),
        (of(Kind::MC, &[0; 8]), true),
        (of(Kind::HELLO, &[]), true),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let noise = (0..2000).map(|_| {
        let body: Vec<u8> = (0..random.usize(..80)).map(|_| random.u8(..)).collect();
        let mut bytes = of(Kind(random.u8(..21)), &body);
        let at = random.usize(..bytes.len());
        bytes[at] = random.u8(..);
        frame(&bytes)
    });
    let frames: Vec<Vec<u8>> = cases.iter().map(|it| frame(&it.0)).chain(noise).collect();
    let dissected = tshark(&Net::new("xdp"), &frames, "type malformed");
    assert_eq!(dissected.len(), frames.len());
    for ((bytes, is_damaged), fields) in cases.iter().zip(&dissected) {
        assert_eq!(fields.contains_key("malformed"), *is_damaged, "{bytes:02x?}");
    }
    assert_eq!(dissected.iter().find(|it| it.contains_key("_ws.lua.error")), None);
}
