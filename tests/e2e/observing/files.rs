//! Route and map files as people save them, and output that nobody reads to its end.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::Value;

use crate::support::*;

fn file_encodings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(&utf16).unwrap();
    vec![
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.chars().map(|c| c as u8).collect(),
        text.replace('\n', "\r").trim_end().into(),
        gzip.finish().unwrap(),
        windows.into(),
        utf16,
    ]
}

fn router(net: &mut Net) -> Daemon {
    let host = net.quiet_host("node");
    net.config = format!("routing.max_routes = 1000\n{}", routed_port("eth9", ""));
    net.daemon(&host, "")
}

#[test]
fn a_route_file_is_the_same_however_it_was_saved() {
    let mut net = Net::new("xdp");
    let daemon = router(&mut net);
    let path = net.file("routes");
    let load = || daemon.ask(&format!("route load {} blackhole", path.display()));
    for bytes in file_encodings("# Zürich\nFD00:A::/32 ; café\nfd00:b::/48\n") {
        fs::write(&path, bytes).unwrap();
        load().unwrap();
        let prefixes: Vec<Value> =
            daemon.show("routes").iter().map(|it| it["prefix"].clone()).collect();
        assert_eq!(prefixes, ["fd00:a::/32", "fd00:b::/48"]);
        for prefix in ["fd00:a::/32", "fd00:b::/48"] {
            daemon.ask(&format!("route del {prefix}")).unwrap();
        }
    }
}

#[test]
fn a_map_is_the_same_however_it_was_saved_and_has_a_limit() {
    let net = Net::new("xdp");
    let path = net.file("map");
    let simulate = || lab::output(rbridge("sim --rest 0 --json --topology").arg(&path));
    let map = "{\"label\": \"Zürich\", \"links\": [\n{\"source\": \"Köln\", \"target\": \"Käln\"},\n\
        {\"source\": \"Käln\", \"target\": 3}]}\n";
    fs::write(&path, map).unwrap();
    let expected = simulate().unwrap();
    for bytes in file_encodings(map) {
        fs::write(&path, bytes).unwrap();
        assert_eq!(simulate().unwrap(), expected);
    }
    fs::File::create(&path).unwrap().set_len((64 << 20) + 1).unwrap();
    assert!(simulate().unwrap_err().to_string().contains("over the limit of 67108864 bytes"));
}

#[test]
fn a_reader_that_has_left_is_no_error() {
    let mut net = Net::new("xdp");
    let router = router(&mut net);
    net.config.clear();
    let [one, _two] = net.line(&[1600]);
    net.write("routes", "fd00::/16");
    let check = format!("check {}.toml", router.host.name());
    for (daemon, arguments) in [
        (&one, "--help"),
        (&one, "--version"),
        (&one, "show counters --json"),
        (&one, "show topology --format netjson"),
        (&one, "ping 2 -c 2"),
        (&one, "traceroute 2"),
        (&one, "doctor"),
        (&one, "generate man"),
        (&one, "generate bash"),
        (&one, "generate zsh"),
        (&one, "generate fish"),
        (&one, "sim --grid 2x2 --rest 0"),
        (&one, &check),
        (&router, "route load routes blackhole"),
        (&router, "route get fd00::1"),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = daemon.host.command(BINARY);
        command.arg("--socket").arg(&daemon.socket).args(arguments.split_whitespace());
        command.current_dir(net.lab.folder()).stdout(writer).stderr(Stdio::piped());
        let output = command.output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && !stderr.contains("pipe"), "{arguments}: {output:?}");
    }
}

#[test]
fn a_stream_ends_quietly_when_its_reader_leaves() {
    let mut net = Net::new("xdp");
    let [one, two] = net.line(&[1600]);
    for arguments in ["trace -c 1000000", "capture east", "monitor"] {
        let line = format!("{BINARY} {arguments} --socket {} | head -c 1", one.socket.display());
        let mut pipeline = net.spawn(Command::new("bash").args(["-o", "pipefail", "-c", &line]));
        until("the stream to end", || {
            for state in ["down", "up"] {
                two.host.ip(&format!("link set west {state}")).unwrap();
            }
            converge(&[&one, &two]);
            pipeline.status().is_some()
        });
        assert!(pipeline.status().unwrap().success(), "{arguments}: {}", pipeline.log());
        assert!(!pipeline.log().contains("pipe"), "{arguments}: {}", pipeline.log());
    }
}
