//! The command line, the control socket and the demo.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::process::Command;

use lab::Signal;

use crate::support::*;

#[test]
fn a_bad_flag_is_named_with_its_cause() {
    let cases = [
        ("run", "there are no ports"),
        ("run eth9 --core eth9", "port eth9 is given twice"),
        ("run eth9 --key-file /nonexistent", "cannot read the key file /nonexistent"),
        ("ping 0", "a node ID is a number from 1"),
        ("run --core eth9 --access eth9", "port eth9 is given twice"),
        (
            "run --core eth9 --node-id 1048560",
            "'--node-id <N>': a node ID is a number from 1 to 1048559",
        ),
        ("run --core eth8,eth9", "no interface name"),
        ("run --config /nonexistent.toml", "cannot read /nonexistent.toml"),
        ("show nodes --socket /nonexistent.sock", "no daemon is listening at /nonexistent.sock"),
    ];
    let mut net = Net::new("xdp");
    let host = net.quiet_host("node");
    for (arguments, expected) in cases {
        let error = host.run(&format!("timeout 20 {BINARY} {arguments}")).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let error = net.failed_start(&host, "--core lo");
    assert!(error.contains("port lo: it is not an Ethernet interface"));
    net.config = "dataplane.cpus = [4000]".into();
    assert!(net.failed_start(&host, "--core eth9").contains("names CPU 4000"));
}

#[test]
fn check_needs_no_root_and_prints_the_defaults_or_the_place_of_the_fault() {
    let net = Net::new("xdp");
    let binary = std::env::temp_dir().join(net.lab.folder().file_name().unwrap());
    fs::copy(BINARY, &binary).unwrap();
    let check = |text: &str| {
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
        command.arg(&binary).arg("check").arg(net.write("rbridge.toml", text));
        lab::output(&mut command).unwrap_or_else(|error| error.to_string())
    };
    // Another test's child may hold the copy open for a moment, between its fork and its exec.
    until("the copy to be free", || !check("").contains("Text file busy"));
    let good = check("[[port]]\nname = \"eth0\"\nrole = \"core\"\n");
    let bad = check("[[port]]\nname = \"eth0\"\nrole = \"edge\"\n");
    fs::remove_file(binary).unwrap();
    assert!(good.contains("engine = \"xdp\"") && good.contains("ageing = 300"), "{good}");
    assert!(bad.contains("rbridge.toml: line 3, column 8: \"edge\" is not one of"), "{bad}");
}

#[test]
fn node_ids_derive_from_an_address_and_tables_print_both_ways() {
    let mut net = Net::new("xdp");
    let [west, east] = ["west", "east"].map(|name| net.quiet_host(name));
    lab::cable((&west, "core"), (&east, "core")).unwrap();
    east.ip("link set core address 02:00:00:00:00:09").unwrap();
    let [west, east] = &[&west, &east].map(|host| net.daemon(host, "--core core"));
    converge(&[west, east]);

    let id = wire::NodeId::derive(wire::Mac([2, 0, 0, 0, 0, 9])).get();
    let row = serde_json::json!({"node_id": id, "port": "core", "next_hop_mac": "02:00:00:00:00:09", "hops": 1, "metric": 10, "path_mtu": 1530, "equal_paths": [], "alternate": null});
    until("the link to be measured", || west.show("nodes")[0]["path_mtu"] != 1500);
    assert_eq!(west.show("nodes"), [row]);
    let expected = format!(
        "NODE_ID  PORT  NEXT_HOP_MAC       HOPS  METRIC  PATH_MTU  EQUAL_PATHS  ALTERNATE\n{id:7}  core  02:00:00:00:00:09     1      10      1530               -\n"
    );
    let mut show = rbridge(&format!("--socket {} show nodes", west.socket.display()));
    assert_eq!(lab::output(&mut show).unwrap(), expected);
    assert_eq!(west.show("neighbors")[0]["state"], "two-way");
    assert_eq!(west.ask("show terminals --json").unwrap(), "[]\n");
}

#[test]
fn the_socket_is_for_root_or_the_group_and_survives_bad_clients() {
    let mut net = Net::new("xdp");
    let host = net.quiet_host("node");
    let access = |daemon: &Daemon| {
        fs::metadata(&daemon.socket).map(|it| (it.permissions().mode() & 0o777, it.gid())).unwrap()
    };
    let mut daemon = net.daemon(&host, "--core eth9");
    assert_eq!(access(&daemon), (0o600, 0));

    let _idle = UnixStream::connect(&daemon.socket).unwrap();
    UnixStream::connect(&daemon.socket).unwrap().write_all(b"{nonsense").unwrap();
    assert!(net.failed_start(&host, "--core eth8").contains("another daemon is using"));
    assert_eq!(daemon.show("ports").len(), 1);
    daemon.stop(Signal::SIGTERM);

    fs::write(&daemon.socket, "precious").unwrap();
    assert!(net.failed_start(&host, "--core eth9").contains("not a socket"));
    fs::remove_file(&daemon.socket).unwrap();
    net.config = "control.group = \"nogroup\"".into();
    assert_eq!(access(&net.daemon(&host, "--core eth9")), (0o660, 65534));
}

fn demo(net: &Net, flags: &[&str]) -> (lab::Process, impl Fn() -> usize + use<>) {
    let process = net.spawn(rbridge("demo").args(flags).current_dir("/"));
    let prefix = format!("rbdemo{}-", process.id());
    (process, move || {
        lab::output(Command::new("ip").arg("netns")).unwrap().matches(&prefix).count()
    })
}

#[test]
fn the_demo_passes_and_cleans_up() {
    let net = Net::new("xdp");
    let (mut demo, namespaces) = demo(&net, &[]);
    assert!(demo.wait(TIMEOUT * 3).unwrap().success(), "{}", demo.log());
    assert!(demo.log().contains("frames in XDP") && demo.log().contains("the longest gap was"));
    assert_eq!(namespaces(), 0);
}

#[test]
fn an_interrupted_demo_fails_and_cleans_up() {
    let net = Net::new("xdp");
    let (mut demo, namespaces) = demo(&net, &[]);
    until("the demo to build", || namespaces() > 0);
    demo.signal(Signal::SIGINT).unwrap();
    assert_eq!((demo.wait(TIMEOUT).unwrap().code(), namespaces()), (Some(1), 0));
}

#[test]
fn a_kept_demo_runs_on_until_its_script_removes_it() {
    let net = Net::new("xdp");
    let (mut demo, namespaces) = demo(&net, &["--keep"]);
    let passed = demo.wait(TIMEOUT * 3).unwrap().success();
    let folder = format!("/run/rbdemo{}", demo.id());
    let nodes = lab::output(&mut rbridge(&format!("show nodes --socket {folder}/node1.sock")));
    let kept = namespaces();
    let removed = lab::output(Command::new("sh").arg(format!("{folder}/remove")));
    assert!(passed && removed.is_ok(), "{}", demo.log());
    assert_eq!((nodes.unwrap().lines().count(), kept, namespaces()), (3, 6, 0));
}
