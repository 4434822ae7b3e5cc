//! `rbridge doctor`.

use std::net::TcpListener;

use lab::Host;
use serde_json::Value;

use crate::support::*;

pub struct Report {
    passed: bool,
    pub findings: Vec<Value>,
}

impl Report {
    pub fn of(net: &Net, host: &Host, wrapper: &str, flags: &str) -> Self {
        let mut command = host.command("env");
        command.args(wrapper.split_whitespace()).args([BINARY, "doctor", "--json", "--socket"]);
        command.arg(net.file(&format!("{}.sock", host.name()))).args(flags.split_whitespace());
        let output = command.output().unwrap();
        let findings =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        Self { passed: output.status.success(), findings }
    }

    /// The findings that are not ok, except those about the kernel, which the test cannot choose.
    fn problems(&self) -> Vec<&Value> {
        let is_ours = |it: &&Value| it["check"] != "kernel" && it["check"] != "jit";
        self.findings.iter().filter(|it| it["status"] != "ok").filter(is_ours).collect()
    }

    fn summary(&self) -> Vec<String> {
        let line = |it: &&Value| {
            ["status", "port", "check"].map(|key| it[key].as_str().unwrap_or("-")).join(" ")
        };
        self.problems().iter().map(line).collect()
    }

    fn apply_fixes(&self, host: &Host) {
        for problem in self.problems() {
            shell(host, problem["fix"].as_str().unwrap()).unwrap();
        }
    }
}

/// A network, its host with ports in which `doctor` finds no fault, and the host at their far ends.
fn node_with(ports: &[&str]) -> (Net, Host, Host) {
    let mut net = Net::new("xdp");
    let [host, peer] = ["node", "peer"].map(|name| net.quiet_host(name));
    for port in ports {
        lab::cable_with((&host, port), (&peer, port), "mtu 1600").unwrap();
        peer.run(&format!("ethtool -K {port} gro on")).unwrap();
    }
    (net, host, peer)
}

#[test]
fn it_changes_nothing_and_its_commands_mend_what_it_finds() {
    let (mut net, host, _peer) = node_with(&["tiny", "a;b'c", "slave", "wan", "taken"]);
    let damage = "ip link set tiny mtu 500; ip link set \"a;b'c\" mtu 500
         ip link add wide up mtu 1600 numrxqueues 300 type veth peer name w mtu 1600
         ip link set w up; ethtool -K w gro on; ethtool -L w tx 1; ethtool -L wide rx 300 tx 1
         ip link add br0 type bridge; ip link set slave master br0
         sysctl -w net.ipv6.conf.all.forwarding=1";
    shell(&host, damage).unwrap();
    attach_foreign_xdp(&net, &host, "taken");
    net.config = format!("mesh.interface = 'mesh0'\n[http]\n{}", routed_port("wan", ""));
    let ports = "--core tiny --core a;b'c --access slave --access wide taken";
    let flags = format!("{ports} --config {}", net.write("file", &net.config).display());

    let state = || {
        shell(&host, "ip -d link | grep -v bridge; ethtool -k tiny; grep -r . /proc/sys/net/ipv6/conf/wan/[adf]*").unwrap()
    };
    let before = state();
    let report = Report::of(&net, &host, "", &flags);
    assert_eq!(state(), before);
    let expected = [
        "warning - forwarding",
        "warning wan ipv6",
        "error taken program",
        "error tiny mtu",
        "error a;b'c mtu",
        "warning slave master",
        "error wide queues",
    ];
    assert_eq!((report.summary(), report.passed), (expected.map(String::from).into(), false));
    net.failed_start(&host, ports);

    report.apply_fixes(&host);
    let report = Report::of(&net, &host, "", &flags);
    assert_eq!((report.summary(), report.passed), (vec![], true));
    let _daemon = net.daemon(&host, ports);
    until("no more findings", || Report::of(&net, &host, "", &flags).summary().is_empty());
}

#[test]
fn what_only_slows_the_daemon_is_no_error() {
    if !kernel_reports_xdp_features() {
        return;
    }
    let (net, host, peer) = node_with(&["plain", "dark"]);
    shell(&peer, "ethtool -K plain gro off; ip link set dark down").unwrap();
    host.ip("link add soft type bridge").unwrap();
    let flags = "plain dark soft typo";
    let report = Report::of(&net, &host, "", flags);
    assert!(report.passed);
    for expected in ["dark interface", "typo interface"] {
        let summary = report.summary();
        assert!(summary.contains(&format!("warning {expected}")), "{summary:?}");
    }
    let is_redirect = |it: &&Value| it["port"] == "plain" && it["check"] == "redirect";
    let redirect = report.findings.iter().find(is_redirect).unwrap();
    assert_eq!(redirect["status"], "ok");
    assert!(redirect["finding"].to_string().contains("ethtool -K PEER gro on"), "{redirect}");
    let daemon = net.daemon(&host, flags);
    assert_eq!(daemon.port("soft")["xdp_mode"], "generic");
    let text = daemon.doctor("");
    assert!(text.contains("\nsoft\n") && text.contains("  fix: check its cable"), "{text}");
}

#[test]
fn it_fails_where_the_daemon_would() {
    let (mut net, host, _peer) = node_with(&["eth0"]);
    let _taken = host.enter(|| Ok(TcpListener::bind("127.0.0.1:4660")?)).unwrap();
    let without = |it: &str| format!("setpriv --bounding-set -{it} --inh-caps -all");
    let cases = [
        (without("net_raw"), "", "- privileges"),
        (format!("prlimit --memlock=65536 {}", without("ipc_lock")), "", "- memory"),
        (String::new(), "dataplane.cpus = [4000]", "- cpus"),
        (String::new(), "nodeid = 1", "- configuration"),
        (String::new(), "mesh.key_file = 'absent'", "- keys"),
        (String::new(), "control.group = 'no-such-group'", "- group"),
        (String::new(), "mesh.interface = 'lo'", "- interface"),
        (String::new(), "[http]", "- http"),
        (String::new(), "port = [{ name = 'lo' }]", "lo interface"),
    ];
    for (wrapper, config, expected) in cases {
        net.config = config.into();
        net.launch(&host, &wrapper, "eth0").failure();
        let file = net.file(&format!("{}.toml", host.name()));
        let report =
            Report::of(&net, &host, &wrapper, &format!("eth0 --config {}", file.display()));
        assert!(!report.passed, "{:?}", report.findings);
        assert_eq!(report.summary()[0], format!("error {expected}"), "{:?}", report.findings);
    }
}

#[test]
fn it_asks_a_running_daemon_about_its_neighbours() {
    let mut net = Net::new("xdp");
    let [one, two] = net.line(&[1600]);
    two.host.ip("link set west mtu 1400").unwrap();
    until("the far end's MTU", || {
        let report = Report::of(&net, &one.host, "", "");
        let finding = report.problems().into_iter().find(|it| it["check"] == "mtu");
        report.passed
            && finding.is_some_and(|it| it["finding"].to_string().contains("1400 at node 2"))
    });
    // Without the daemon's socket, `doctor` sees only that another rbridge has the port.
    let stranger =
        one.host.run(&format!("{BINARY} doctor east --socket {}", net.file("none").display()));
    assert!(stranger.unwrap_err().to_string().contains("another rbridge is using it"));
    let elsewhere = two.host.run(&format!("{BINARY} doctor --socket {}", one.socket.display()));
    assert!(elsewhere.unwrap().contains("another network namespace"));
}

#[test]
fn it_follows_globs_and_does_not_mind_a_restart_in_progress() {
    let (mut net, host, _peer) = node_with(&["eth0", "eth1"]);
    assert_eq!(Report::of(&net, &host, "", "wlan*").summary(), ["warning - ports"]);
    net.config = "restart.grace = 60".into();
    assert!(net.daemon(&host, "eth*").stop(lab::Signal::SIGUSR2));
    let report = Report::of(&net, &host, "", "eth*");
    let kept =
        report.findings.iter().filter(|it| it["finding"].to_string().contains("last daemon"));
    assert_eq!((report.passed, kept.count()), (true, 2), "{:?}", report.findings);
}
