//! Records what a release's daemons send: their frames, and their hand-over message.
//! `wire/tests/released.rs` and `src/daemon/keeper/released.rs` read these recordings.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::PathBuf;

use lab::{Signal, Tap};
use socket2::{Domain, SockAddr, Socket, Type};
use wire::Mac;
use wire::wmrp::Kind;

use super::network::listener_report;
use super::{recording, start, to_hex, wait_for_rows};
use crate::support::frames::in_vlan;
use crate::support::*;

/// The terminal at node 1. The test that reads the frames knows these values too.
const TERMINAL: Mac = Mac([2, 0, 0, 0, 0, 1]);
const FAR_TERMINAL: Mac = Mac([2, 0, 0, 0, 0, 2]);

fn destination() -> PathBuf {
    recording::destination().expect("set RBRIDGE_RECORD to the release's number")
}

/// Splits a WMRP frame by its size fields alone, so that today's parser cannot filter a recording.
pub fn messages(frame: &[u8]) -> Vec<&[u8]> {
    let mut rest = &frame[14..];
    let mut messages = Vec::new();
    while let [1..=255, _, high, low, ..] = *rest {
        let (message, next) = rest.split_at(usize::from(u16::from_be_bytes([high, low])).max(4));
        messages.push(message);
        rest = next;
    }
    messages
}

/// The variants that a frame has. The recording keeps the first frame with each variant.
fn variants(frame: &[u8]) -> Vec<String> {
    let message = |it: &[u8]| {
        let flags = match Kind(it[0]) {
            Kind::BEACON => it[16],
            Kind::DIGEST => it[16] & 0x80,
            _ => 0,
        };
        format!("message {} {} {flags} {}", it[0], it.len(), it[9].min(1))
    };
    match frame[12..14] {
        [0x12, 0x34] => messages(frame).into_iter().map(message).collect(),
        [0x88, 0x47] => {
            let is_tree = frame[14] == 0xff;
            let control = &frame[22..26];
            let ping_kind = (control[0] == 0x10).then_some(frame[26]);
            vec![format!("data {is_tree} {control:?} {ping_kind:?}")]
        }
        _ => Vec::new(),
    }
}

#[test]
#[ignore = "it records a release"]
fn record_frames() {
    let release = destination();
    for (file, key) in [("frames.txt", false), ("frames-sealed.txt", true)] {
        let frames = capture_frames(key);
        let mut first: BTreeMap<String, &Vec<u8>> = BTreeMap::new();
        for frame in &frames {
            variants(frame).into_iter().for_each(|it| _ = first.entry(it).or_insert(frame));
        }
        recording::write(&release, file, &first.values().map(|frame| to_hex(frame)).collect());
    }
}

/// Nodes 1, 2 and 3 are in a line. Returns the frames on the link between 1 and 2, whose MTU is
/// 576 and whose cost is 25, and on an access LAN that those two share.
fn capture_frames(with_key: bool) -> Vec<Vec<u8>> {
    let mut net = Net::new("xdp");
    let hosts @ [one, two, three] = &["n1", "n2", "n3"].map(|name| net.quiet_host(name));
    let core = net.hub("core", &[(one, "east"), (two, "west")]);
    let shared = net.hub("shared", &[(one, "lan2"), (two, "lan2")]);
    one.ip("link set east mtu 576").unwrap();
    two.ip("link set west mtu 576").unwrap();
    lab::cable((two, "east"), (three, "west")).unwrap();
    let taps = [core.tap(0), core.tap(1), shared.tap(0), shared.tap(1)];
    let [near, far] = [(1, one, TERMINAL), (2, three, FAR_TERMINAL)].map(|(number, node, mac)| {
        let host = net.station(number, (node, "lan")).host;
        host.ip(&format!("link set eth0 address {mac}")).unwrap();
        Station::on(host, number)
    });
    near.host.ip("address add 10.0.0.1/24 dev eth0").unwrap();

    net.write("key", "a key for tests, which protects nothing");
    let key = if with_key { "mesh.key_file = 'key'\n" } else { "" };
    net.config = format!("{key}[[port]]\nname = 'east'\nrole = 'core'\ncost = 25");
    let flags = |id| format!("--node-id {id} --core west --access lan --access lan2");
    let nodes = [1, 2, 3].map(|id| start(&net, &hosts[id - 1], &flags(id)));
    for node in [&nodes[0], &nodes[2]] {
        until("the mesh to form", || node.show("nodes").len() == 2);
        until("the access port", || node.port("lan")["duty"] == "forwarding");
    }
    nodes[0].ask("traceroute 3").unwrap();
    send_traffic(&net, &near, &far, &nodes);
    taps.iter().flat_map(Tap::drain).collect()
}

/// Makes the terminals cause each kind of announcement and data frame.
fn send_traffic(net: &Net, near: &Station, far: &Station, [one, _, three]: &[Daemon; 3]) {
    let _server = net.dhcp_server(&near.host);
    far.get_lease();
    // The same DHCP exchange again, in a VLAN.
    let is_ipv4 = |frame: &Vec<u8>| frame[12..14] == [8, 0];
    let [requests, replies] =
        [near, far].map(|it| Vec::from_iter(it.tap.drain().into_iter().filter(is_ipv4)));
    for (request, reply) in requests.iter().zip(&replies) {
        for (from, to, frame) in [(far, near, in_vlan(request)), (near, far, in_vlan(reply))] {
            from.send(&frame);
            to.tap.receive(TIMEOUT, |it| it[6..14] == frame[6..14]).unwrap();
        }
    }
    wait_for_rows(three, "bindings", 2, ("source", "dhcp"));

    near.send(&in_vlan(&frames::announcement(near.mac, near.v6())));
    wait_for_rows(three, "bindings", 1, ("address", "fd00::1"));
    near.send(&in_vlan(&listener_report(near.mac)));
    wait_for_rows(three, "groups", 1, ("group", "ff05::7"));

    wait_for_rows(one, "terminals", 2, ("mac", &far.mac.to_string()));
    // The larger frame needs a first, a middle and a last fragment.
    for len in [60, 1200] {
        let mut frame = frames::envelope(far.mac, near.mac).begin(frames::DATA);
        frame.extend((frame.len()..len).map(|offset| offset as u8));
        near.send(&frame);
        far.expect(&frame);
    }

    let release = dhcp_release(&requests[0], near.mac);
    far.send(&release);
    near.expect(&release);
}

/// Turns a DHCP client's request into a unicast RELEASE of 10.0.0.2, with no UDP checksum.
fn dhcp_release(request: &[u8], server: Mac) -> Vec<u8> {
    let mut frame = [&server.0, &request[6..]].concat();
    let (checksum, client_address, first_option) = (40..42, 54..58, 282..285);
    frame[checksum].fill(0);
    frame[client_address].copy_from_slice(&[10, 0, 0, 2]);
    frame[first_option].copy_from_slice(&[53, 1, 7]);
    frame
}

#[test]
#[ignore = "it records a release"]
fn record_hand_over() {
    let release = destination();
    let mut net = Net::new("xdp");
    let (host, peer) = (net.bare_host("node"), net.quiet_host("peer"));
    for port in ["core", "access", "both", "routed"] {
        lab::cable((&host, port), (&peer, port)).unwrap();
        peer.run(&format!("ethtool -K {port} gro on")).unwrap();
    }
    // With these settings the daemon makes each kind of change that a veth allows.
    host.ip("link set core down").unwrap();
    net.config = "restart.grace = 60.5\nmesh.interface = 'mesh0'\n".to_owned()
        + &routed_port("routed", "[[route]]\nprefix = '2001:db8::/32'\nport = 'routed'");
    let mut node = start(&net, &host, "both --core core --access access");
    wait_for_rows(&node, "ports", 5, ("state", "up"));
    // A reload brings the keeper up to date.
    node.ask("reload").unwrap();
    assert!(node.stop(Signal::SIGUSR2));

    let mut keeper = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
    keeper.set_read_timeout(Some(TIMEOUT)).unwrap();
    keeper.connect(&SockAddr::unix(node.socket.with_added_extension("keep")).unwrap()).unwrap();
    let (message, descriptors) = dataplane::descriptors::receive(&keeper).unwrap();
    // After a refusal the keeper undoes the daemon's changes, and ends.
    keeper.send(b"R").unwrap();
    assert_eq!(keeper.read(&mut [0]).unwrap(), 0);
    let message = String::from_utf8(message).unwrap();
    let text = format!("{} descriptors\n{message}\n", descriptors.len());
    fs::write(release.join("hand-over.txt"), text).unwrap();
}
