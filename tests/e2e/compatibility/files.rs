//! Stored files whose meaning only a running daemon shows.

use std::fs;
use std::path::Path;

use lab::Tap;
use serde_json::Value;
use wire::wmrp::{HEADER_LEN, Kind};

use super::capture::messages;
use super::recording::{self, Facts};
use super::{start, to_hex, wait_for_rows};
use crate::support::*;

const SEALED_FRAMES: &str = "keys.txt";
const TAG_LEN: usize = 16;

/// Some fields of a row, on one line.
fn summary(row: &Value, fields: &[&str]) -> String {
    fields.iter().map(|field| format!(" {field}={}", row[field])).collect()
}

fn route_summary(row: &Value) -> String {
    let hops = row["next_hops"].as_array().unwrap().iter().map(|it| summary(it, &["via", "port"]));
    summary(row, &["prefix", "type", "preference", "metric"]) + &hops.collect::<String>()
}

#[test]
fn a_daemon_starts_with_every_stored_key() {
    for release in recording::releases() {
        let mut net = Net::new("af-xdp");
        let host = net.bare_host("node");
        for (name, path) in recording::stored_files(&release, "configuration") {
            fs::copy(path, net.file(&name)).unwrap();
        }
        net.config = fs::read_to_string(net.file("every-key.toml")).unwrap();
        let node = start(&net, &host, "");

        let mut facts = Facts::new();
        facts.insert(format!("status:{}", summary(&node.show("status")[0], &["node_id", "keys"])));
        let ports = node.show("ports");
        facts.extend(ports.iter().map(|it| format!("port:{}", summary(it, &["port", "role"]))));
        let routes = node.rows("routes", "protocol", "static");
        facts.extend(routes.iter().map(|it| format!("route:{}", route_summary(it))));
        recording::check_release(&release, "configuration-running.txt", &facts);
    }
}

#[test]
fn stored_route_files_give_the_same_routes() {
    for release in recording::releases() {
        let mut net = Net::new("xdp");
        let host = net.bare_host("node");
        net.config = "routing.max_routes = 1000\n".to_owned() + &routed_port("l1", "");
        let node = start(&net, &host, "");
        let mut facts = Facts::new();
        for (name, path) in recording::stored_files(&release, "routes") {
            let mut load = node.command("route load");
            lab::output(load.arg(path).args(["via", "fe80::2", "port", "l1"])).unwrap();
            let routes = node.rows("routes", "protocol", "static");
            facts.insert(format!("{name}: {} routes", routes.len()));
            for route in routes {
                facts.insert(format!("{name}:{}", route_summary(&route)));
                node.ask(&format!("route del {}", route["prefix"].as_str().unwrap())).unwrap();
            }
        }
        recording::check_release(&release, "routes.txt", &facts);
    }
}

#[test]
fn stored_keys_verify_the_frames_that_a_release_sealed() {
    for release in recording::releases() {
        if recording::destination().is_some() {
            record_sealed_frames(&release);
        }
        let sealed = recording::read(&release, SEALED_FRAMES);
        let mut net = Net::new("xdp");
        let keys = recording::stored_files(&release, "keys");
        let (host, tap) = tapped_host(&mut net, "node");
        let node = start(&net, &host, "--node-id 2 --core core");
        wait_for_rows(&node, "ports", 1, ("state", "up"));
        for (name, path) in keys {
            node.reload(&format!("mesh.key_file = {path:?}"));
            let hex = sealed.iter().find_map(|line| line.strip_prefix(&format!("{name} ")));
            let frame = from_hex(hex.unwrap_or_else(|| panic!("{name} has no sealed frame")));
            let tags = tag_count(&frame);
            assert_eq!(node.status("keys"), tags, "the number of keys in {name}");
            for tag in 0..tags {
                let frame = with_only_tag(&frame, Some(tag));
                assert!(verifies(&node, &tap, &frame), "key {} of {name} has changed", tag + 1);
            }
            let damaged = with_only_tag(&frame, None);
            assert!(!verifies(&node, &tap, &damaged), "{name} verifies a frame with no good tag");
        }
    }
}

fn record_sealed_frames(release: &Path) {
    let mut net = Net::new("xdp");
    let mut lines = Facts::new();
    for (name, path) in recording::stored_files(release, "keys") {
        let (host, tap) = tapped_host(&mut net, &name);
        net.config = format!("mesh.key_file = {path:?}");
        let _node = start(&net, &host, "--node-id 1 --core core");
        let frame = tap.receive(TIMEOUT, frames::is_wmrp).unwrap();
        lines.insert(format!("{name} {}", to_hex(&frame)));
    }
    recording::write(release, SEALED_FRAMES, &lines);
}

/// A host with a port `core`, and a tap at the other end of that port's cable.
fn tapped_host(net: &mut Net, name: &str) -> (lab::Host, Tap) {
    let (host, peer) = (net.quiet_host(name), net.quiet_host(&format!("{name}-peer")));
    lab::cable((&host, "core"), (&peer, "eth0")).unwrap();
    (host, Tap::open(&peer, "eth0").unwrap())
}

fn from_hex(text: &str) -> Vec<u8> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..][..2], 16).unwrap()).collect()
}

/// A seal has a header, a run and a counter, and then the tags, which end the frame.
fn tag_count(frame: &[u8]) -> usize {
    let seal = *messages(frame).last().unwrap();
    assert_eq!(seal[0], Kind::SEAL.0);
    (seal.len() - HEADER_LEN - 16) / TAG_LEN
}

/// Clears the other tags. No tag covers another, so the one that is kept stays good.
fn with_only_tag(frame: &[u8], kept: Option<usize>) -> Vec<u8> {
    let start = frame.len() - tag_count(frame) * TAG_LEN;
    let mut frame = frame.to_vec();
    let tags = frame[start..].chunks_mut(TAG_LEN).enumerate();
    tags.filter(|(index, _)| Some(*index) != kept).for_each(|(_, tag)| tag.fill(0));
    frame
}

/// A frame with a good tag is dropped too, but only because its sender has answered no challenge.
fn verifies(node: &Daemon, tap: &Tap, frame: &[u8]) -> bool {
    let drops = || {
        let counters = node.show("counters");
        ["drop_not_neighbor", "drop_unauthenticated"].map(|name| {
            counters.iter().find(|row| row["counter"] == name).unwrap()["control"].as_u64()
        })
    };
    let before = drops();
    tap.send(frame).unwrap();
    until("the frame to be counted", || drops() != before);
    drops()[1] == before[1]
}
