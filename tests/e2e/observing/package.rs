//! The Debian package and its systemd unit. `tests/service` runs it under systemd, in a guest.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use lab::Signal;

use super::source;
use crate::support::*;

/// The words of all of the unit's lines for a key.
fn setting(key: &str) -> Vec<String> {
    let unit = fs::read_to_string(source("packaging/rbridge.service")).unwrap();
    let values = unit.lines().filter_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    values.flat_map(str::split_whitespace).map(String::from).collect()
}

/// A command that runs another with the unit's capabilities.
pub fn confined() -> String {
    let names = setting("CapabilityBoundingSet").join(",").replace("CAP_", "+").to_lowercase();
    format!("setpriv --no-new-privs --inh-caps -all --bounding-set -all,{names}")
}

/// A temporary folder outside the checkout. It is not in /run, where nothing may be executed.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new(net: &Net) -> Self {
        let path = std::env::temp_dir().join(net.lab.folder().file_name().unwrap());
        fs::create_dir(&path).unwrap();
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

#[test]
fn the_package_is_whole_and_its_binary_runs_the_demo_without_clang() {
    let mut net = Net::new("xdp");
    let host = net.quiet_host("box");
    let scratch = Scratch::new(&net);
    let built =
        lab::output(Command::new(source("packaging/build-deb")).arg(BINARY).arg(&scratch.0))
            .unwrap();

    let root = scratch.0.display();
    let package = built.trim();
    let run = |script: &str| shell(&host, &format!("cd {root}; {script}")).unwrap();
    run(&format!("dpkg-deb --raw-extract {package} x; mv x/* .; md5sum --quiet -c DEBIAN/md5sums"));
    assert!(run(&format!("dpkg-deb --field {package} Depends")).starts_with("libc6 (>= "));
    assert_eq!(run("cat DEBIAN/conffiles"), "/etc/rbridge/rbridge.toml\n");
    run("test -s usr/lib/*/wireshark/plugins/wmrp.lua; test -s usr/share/doc/rbridge/docs/wmrp.md");

    let example =
        "sed -E 's/^#([^ ])/\\1/' etc/rbridge/rbridge.toml >all; usr/bin/rbridge check all";
    assert!(run(example).contains("[[route]]"));
    let manual = run("LC_ALL=C man --warnings -l usr/share/man/man8/rbridge.8.gz 2>&1");
    for text in ["rbridge route load", "--key-file", "netjson", "EXIT STATUS"] {
        assert!(manual.contains(text) && !manual.contains("troff"), "{text}: {manual}");
    }
    let completion = ". usr/share/bash-completion/completions/rbridge
        COMP_WORDS=(rbridge show topo) COMP_CWORD=2; _rbridge rbridge topo show; echo $COMPREPLY";
    assert_eq!(run(completion), "topology\n");
    let verify = "sed \"s,/usr/bin,$PWD&,\" lib/systemd/system/rbridge.service >rbridge.service
        MANPATH=$PWD/usr/share/man systemd-analyze verify ./rbridge.service 2>&1 | sed -n /rbridge/p";
    assert_eq!(run(verify), "");
    run(
        "systemd-analyze security --offline=true --threshold=35 lib/systemd/system/rbridge.service",
    );

    let path = scratch.0.join("usr/bin");
    symlink(run("command -v ip").trim(), path.join("ip")).unwrap();
    let mut demo = Command::new(path.join("rbridge"));
    let mut demo = net.spawn(demo.arg("demo").env_clear().env("PATH", &path).current_dir("/"));
    assert!(demo.wait(TIMEOUT * 3).unwrap().success(), "{}", demo.log());
    assert!(demo.log().contains("frames in XDP"), "{}", demo.log());
}

#[test]
fn an_upgrade_restarts_the_service_and_a_first_install_starts_nothing() {
    let mut net = Net::new("xdp");
    let host = net.quiet_host("box");
    let calls = |script: &str, arguments: &str| {
        // Run the real script, with stand-ins for systemd's commands and for /run/systemd/system.
        let text = fs::read_to_string(source("packaging/debian").join(script)).unwrap();
        let text = text.replace("/run/systemd/system", "/");
        let stubs = "systemctl() { echo \"$@\"; }; deb-systemd-invoke() { echo \"$@\"; }";
        shell(&host, &format!("{stubs}; set -- {arguments}\n{text}")).unwrap()
    };
    assert_eq!(calls("postinst", "configure"), "daemon-reload\n");
    assert_eq!(calls("prerm", "upgrade 2"), "");
    assert_eq!(calls("postinst", "configure 1"), "daemon-reload\ntry-restart rbridge.service\n");
    assert_eq!(calls("prerm", "remove"), "stop rbridge.service rbridge-keeper.socket\n");
}

fn system_calls(name: &str) -> BTreeSet<String> {
    if !name.starts_with('@') {
        return [name.into()].into();
    }
    let listed =
        lab::output(Command::new("systemd-analyze").args(["syscall-filter", name])).unwrap();
    let members = listed.lines().skip(1).map(str::trim).filter(|it| !it.starts_with('#'));
    members.flat_map(system_calls).collect()
}

#[test]
fn the_daemon_stays_within_what_the_unit_allows() {
    let mut net = Net::new("xdp");
    let host = net.host("node");
    let traces = ["1", "2"].map(|it| net.file(it));
    let (a, b) = (net.terminal(1, (&host, "lan")), net.terminal(2, (&host, "lan2")));
    let _far = net.static_lan(3, (&host, "wan"));
    let protocols = "ra = {}\nmld = {}\nospf = {}\nripng = {}\nloadng = {}";
    net.config = format!(
        "control.group = 'nogroup'\nrestart.grace = 60\nmesh.interface = 'mesh0'\nloadng.prefixes = ['fd00:77::/32']\n[http]\n{}",
        routed_port("wan", protocols)
    );
    let wrapper = |run: usize| format!("{} strace -D -f -o {}", confined(), traces[run].display());
    let mut daemon = net.launch(&host, &wrapper(0), "lan lan2");
    daemon.wait_until_ready();
    ["lan", "lan2", "wan", "mesh0-rb"].into_iter().for_each(|port| daemon.wait_for_port(port));
    a.ping(b.v4());
    daemon.ask("route add fd00:9::/32 via fd00:3::2").unwrap();
    until("the kernel's copy", || host.ip("-6 route").unwrap().contains("fd00:9::/32"));
    until("OSPF", || daemon.show("ospf interfaces")[0]["state"] != "down");
    daemon.ask("route del fd00:9::/32").unwrap();
    scrape(&host);
    daemon.ask("reload").unwrap();
    std::thread::scope(|scope| {
        let trace = scope.spawn(|| daemon.ask("trace --port lan -c 1"));
        until("a frame to be traced", || {
            a.ping(b.v4());
            trace.is_finished()
        });
        trace.join().unwrap().unwrap();
    });
    assert!(daemon.stop(Signal::SIGUSR2));
    let mut next = net.launch(&host, &wrapper(1), "lan lan2");
    next.wait_until_ready();
    assert!(next.logged("adopted the last daemon's tables"));
    assert!(next.stop(Signal::SIGTERM));
    let log = daemon.process.log() + &next.process.log();
    assert!(!log.contains("not permitted") && !log.contains("denied"), "{log}");

    let read = || traces.each_ref().map(|it| fs::read_to_string(it).unwrap()).join("\n");
    let last = format!("{} ", next.process.id());
    until("the trace to end", || {
        read().lines().any(|line| line.starts_with(&last) && line.contains("exit_group"))
    });
    let allowed: BTreeSet<String> =
        setting("SystemCallFilter").iter().flat_map(|it| system_calls(it)).collect();
    let families = setting("RestrictAddressFamilies");
    let trace = read();
    let mut writable: Vec<PathBuf> = setting("ReadWritePaths").iter().map(PathBuf::from).collect();
    writable.extend([net.lab.folder().into(), "/dev/null".into()]);
    writable.push(setting("DeviceAllow")[0].clone().into());
    let calls = trace.lines().filter_map(|line| line.split_once(' ')?.1.trim().split_once('('));
    let calls: Vec<(&str, &str)> = calls.filter(|(name, _)| !name.contains([' ', '?'])).collect();
    assert!(calls.iter().any(|(name, _)| *name == "bpf"));
    for (name, arguments) in calls {
        let is_allowed = match name {
            "socket" => families.iter().any(|it| arguments.starts_with(&format!("{it},"))),
            "openat" if !arguments.contains("O_RDONLY") => {
                let path = Path::new(arguments.split('"').nth(1).unwrap());
                writable.iter().any(|it| path.starts_with(it))
            }
            "mmap" | "mprotect" => !arguments.contains("PROT_WRITE|PROT_EXEC"),
            _ => allowed.contains(name),
        };
        assert!(is_allowed, "{name}({arguments}");
    }
}
