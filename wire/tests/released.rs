//! The frames that each release's daemons sent, which are recorded in `tests/released`.
//!
//! Each frame must parse, and be written again with the same bytes. That alone would miss two
//! fields that change places, so the values are also compared with what the recorded network had.
//! `tests/e2e/compatibility/capture.rs` builds that network.

mod support;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use rbridge_wire::ethernet::{self, Ethernet};
use rbridge_wire::ping::{self, Ping};
use rbridge_wire::tunnel::{Fragment, TREE_LABEL, Tunnel};
use rbridge_wire::wmrp::{Beacon, Digest, Entry, Hello, Kind, Link, Message, Nonce, Seal, VERSION};
use rbridge_wire::{Mac, Malformed};

/// The descriptions that the functions below must produce for every recording.
const IN_EVERY_RECORDING: &[&str] = &[
    "HELLO of node 1, held for 6 s",
    "LINK with MTU 576 that hears 1",
    "DIGEST",
    "BEACON, listening",
    "BEACON, forwarding",
    "PROBE",
    "ECHO",
    "message of node 3, after 1 hops",
    "node 1 has neighbour 2",
    "the cost is 25",
    "a shared LAN",
    "terminal 02:00:00:00:00:01 in VLAN 0",
    "terminal 02:00:00:00:00:01 in VLAN 7",
    "lease of 10.0.0.2 to 02:00:00:00:00:02 in VLAN 0 for 60 minutes",
    "lease of 10.0.0.2 to 02:00:00:00:00:02 in VLAN 7 for 60 minutes",
    "binding of fd00::1 to 02:00:00:00:00:01 in VLAN 7, router false",
    "interest in ff05::7 from :: in VLAN 7, exclude true",
    "ping request from 1 to 3",
    "ping reply from 3 to 1",
    "ping expiry from 2 to 1",
    "data along the tree",
    "data to inspect",
    "data from 1 to 3",
    "fragment of 1200 bytes, split by 1, first",
    "fragment of 1200 bytes, split by 1, middle",
    "fragment of 1200 bytes, split by 1, last",
];
const ONLY_WITH_A_KEY: &[&str] = &["SEAL with 1 tags", "CHALLENGE", "RESPONSE"];

type Descriptions = BTreeSet<String>;

#[test]
fn frames_without_a_key_are_read_and_written_as_before() {
    check_recordings("frames.txt", IN_EVERY_RECORDING);
}

#[test]
fn frames_with_a_key_are_read_and_written_as_before() {
    check_recordings("frames-sealed.txt", &[IN_EVERY_RECORDING, ONLY_WITH_A_KEY].concat());
}

fn check_recordings(name: &str, expected: &[&str]) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released");
    let entries = fs::read_dir(root).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = entries.filter(|it| it.is_dir()).map(|it| it.join(name)).collect();
    assert!(!files.is_empty());
    for file in files {
        let mut descriptions = Descriptions::new();
        for (index, line) in fs::read_to_string(&file).unwrap().lines().enumerate() {
            let frame = support::hex(line);
            let place = format!("{}:{}", file.display(), index + 1);
            let written = rewrite(&frame, &mut descriptions);
            let mut written = written.unwrap_or_else(|_| panic!("{place} no longer parses"));
            // A short frame may have been padded.
            written.resize(written.len().max(frame.len().min(60)), 0);
            assert_eq!(written, frame, "{place} is written differently");
        }
        let missing: Vec<_> = expected.iter().filter(|it| !descriptions.contains(**it)).collect();
        assert!(missing.is_empty(), "{} lacks {missing:#?}in {descriptions:#?}", file.display());
    }
}

/// Parses a frame, encodes it again, and adds its descriptions to `descriptions`.
fn rewrite(frame: &[u8], descriptions: &mut Descriptions) -> Result<Vec<u8>, Malformed> {
    let Ethernet { destination, source, vlan, ether_type, payload, .. } = Ethernet::parse(frame)?;
    if ether_type != ethernet::WMRP {
        return rewrite_data(frame, [destination, source], descriptions);
    }
    let mut written = ethernet::Envelope { destination, source, vlan }.begin(ether_type);
    for message in Message::parse_all(payload) {
        let message @ Message { header, .. } = message?;
        let (node, hops) = (header.key.originator, header.hops);
        descriptions.insert(format!("message of node {node}, after {hops} hops"));
        Message { header, body: &rewrite_body(message, descriptions)? }.emit(&mut written);
    }
    Ok(written)
}

fn rewrite_body(
    message: Message<'_>,
    descriptions: &mut Descriptions,
) -> Result<Vec<u8>, Malformed> {
    let (key, body) = (message.header.key, message.body);
    let (description, written): (String, Vec<u8>) = match key.kind {
        Kind::HELLO => {
            let hello = Hello::parse(body)?;
            let seconds = hello.htime.duration().as_secs();
            (format!("HELLO of node {}, held for {seconds} s", key.originator), hello.body().into())
        }
        Kind::LINK => {
            let link = Link::parse(body)?;
            assert_eq!(link.version, VERSION, "nodes of different versions do not mesh");
            (format!("LINK with MTU {} that hears {}", link.mtu, link.heard.len()), link.body())
        }
        Kind::DIGEST => ("DIGEST".into(), Digest::parse(body)?.body()),
        Kind::BEACON => {
            let beacon = Beacon::parse(body)?;
            let flags = [(beacon.forwarding, ", forwarding"), (beacon.listening, ", listening")];
            let flags: String = flags.iter().filter(|it| it.0).map(|it| it.1).collect();
            (format!("BEACON{flags}"), beacon.body().into())
        }
        Kind::SEAL => {
            let (seal, tags) = Seal::parse(body)?;
            assert!(seal.counter < 1 << 16, "the run is read as the counter");
            let written = [&seal.body(0), tags.as_flattened()].concat();
            (format!("SEAL with {} tags", tags.len()), written)
        }
        Kind::PROBE => ("PROBE".into(), body.into()),
        Kind::ECHO => ("ECHO".into(), body.into()),
        Kind::CHALLENGE => ("CHALLENGE".into(), nonce(body)?.into()),
        Kind::RESPONSE => ("RESPONSE".into(), nonce(body)?.into()),
        kind => {
            // The release knew this type, so it must not have become an unknown one.
            Entry::size(kind).ok_or(Malformed)?;
            let mut written = Vec::new();
            for entry in Entry::parse_all(kind, body)? {
                descriptions.insert(describe_entry(key.originator.get(), entry));
                entry.emit(&mut written);
            }
            return Ok(written);
        }
    };
    descriptions.insert(description);
    Ok(written)
}

fn nonce(body: &[u8]) -> Result<Nonce, Malformed> {
    body.try_into().map_err(|_| Malformed)
}

fn describe_entry(originator: u32, entry: Entry) -> String {
    match entry {
        Entry::Neighbor(node) => format!("node {originator} has neighbour {node}"),
        Entry::Cost(_, cost) => format!("the cost is {cost}"),
        Entry::Lan(..) => "a shared LAN".into(),
        Entry::Terminal(it) => format!("terminal {} in VLAN {}", it.mac, it.vlan.get()),
        Entry::Lease(it) => {
            let (vlan, minutes) = (it.vlan.get(), it.seconds_left.div_ceil(60));
            format!("lease of {} to {} in VLAN {vlan} for {minutes} minutes", it.address, it.mac)
        }
        Entry::Binding(it) => {
            let (vlan, router) = (it.vlan.get(), it.router);
            format!("binding of {} to {} in VLAN {vlan}, router {router}", it.address, it.mac)
        }
        Entry::Interest(it) => {
            let (vlan, exclude) = (it.vlan.get(), it.exclude);
            format!("interest in {} from {} in VLAN {vlan}, exclude {exclude}", it.group, it.source)
        }
        other => format!("{other:?}"),
    }
}

fn rewrite_data(
    frame: &[u8],
    [destination, source]: [Mac; 2],
    descriptions: &mut Descriptions,
) -> Result<Vec<u8>, Malformed> {
    let (tunnel, payload) = Tunnel::parse(frame)?;
    let header = tunnel.header(destination, source);
    let ends = format!("from {} to {}", tunnel.ingress, tunnel.egress);
    let (description, written) = if tunnel.ping {
        let ping = Ping::parse(payload)?;
        let kind = match ping.kind {
            ping::Kind::Request => "request",
            ping::Kind::Reply => "reply",
            ping::Kind::Expired => "expiry",
        };
        (format!("ping {kind} {ends}"), [&header[..], &ping.payload()].concat())
    } else if tunnel.fragmented {
        let (fragment, data) = Fragment::parse(payload)?;
        let header = tunnel.fragment_header(destination, source, fragment, data.len());
        (describe_fragment(fragment, data), [&header[..], data].concat())
    } else {
        Ethernet::parse(payload)?;
        descriptions.extend(tunnel.inspect.then(|| "data to inspect".into()));
        let way = if tunnel.egress == TREE_LABEL { "along the tree" } else { &ends };
        (format!("data {way}"), [&header[..], payload].concat())
    };
    descriptions.insert(description);
    Ok(written)
}

fn describe_fragment(Fragment { splitter, offset, total, .. }: Fragment, data: &[u8]) -> String {
    // After its header, each byte of the frame that was split is the low byte of its own offset.
    let end = usize::from(offset) + data.len();
    assert_eq!(data.last(), Some(&((end - 1) as u8)), "a fragment is in the wrong place");
    let place = match offset {
        0 => "first",
        _ if end == usize::from(total) => "last",
        _ => "middle",
    };
    format!("fragment of {total} bytes, split by {splitter}, {place}")
}
