//! The Debian package under a real systemd, in a guest, by the commands of the package's own manual.
//! The guest is the manual's box a. `make test-guests` builds the package and runs this.

#[allow(dead_code, unused_imports)]
#[path = "../e2e/support/mod.rs"]
mod support;

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use guest::{Card, Model};
use lab::{Host, traffic};

use support::*;

/// The box's cards, which the manual calls eth0 to eth3.
const CARDS: [(Model, u8); 4] =
    [(Model::Virtio, 0), (Model::E1000e, 0), (Model::E1000e, 1), (Model::Virtio, 1)];
const PROVIDER: [&str; 2] = ["192.0.2.1", "2001:db8::1"];

fn card(index: usize, end: u8) -> Card {
    Card { model: CARDS[index].0, cable: CARDS[index].1, end }
}

/// Runs a script on the box.
#[track_caller]
fn run(script: &str) -> String {
    lab::output(Command::new("bash").args(["-ec", script])).unwrap()
}

fn unit(property: &str) -> String {
    run(&format!("systemctl show -P {property} rbridge")).trim().into()
}

fn status(field: &str) -> serde_json::Value {
    let rows: serde_json::Value = serde_json::from_str(&run("rbridge show status --json")).unwrap();
    rows[0][field].clone()
}

fn set_grace(seconds: u32) {
    let edit = format!("-e '1i restart.grace = {seconds}' -e /^restart.grace/d");
    run(&format!("sed -i {edit} /etc/rbridge/rbridge.toml; systemctl reload rbridge"));
}

fn install() -> String {
    format!("dpkg -i {}/rbridge_*.deb", Path::new(BINARY).parent().unwrap().display())
}

/// The hosts that the box is cabled to.
struct Testbed {
    /// Box b is on eth0 and eth1.
    neighbor: Option<Daemon>,
    neighbor_host: Host,
    /// The first is on the box's eth2, and the second on box b.
    terminals: [Station; 2],
    provider: Host,
    net: Net,
}

impl Testbed {
    /// Loads the drivers, so the box's cards appear only now.
    fn new() -> Self {
        let mut net = Net::new("xdp");
        let [b, near, provider] = ["b", "t1", "provider"].map(|name| net.host(name));
        let far_ends = [(&b, "eth0"), (&b, "eth1"), (&near, "eth0"), (&provider, "eth0")];
        for (index, (host, name)) in far_ends.into_iter().enumerate() {
            card(index, 1).plug(host, name).unwrap();
        }
        let far = net.host("t2");
        lab::cable((&b, "eth2"), (&far, "eth0")).unwrap();
        shell(&provider, manual::PROVIDER_SCRIPT).unwrap();
        let name = card(3, 0).name().unwrap();
        run(&format!(
            "ip link set {name} up; ip address add 192.0.2.2/24 dev {name}
            ip address add 2001:db8::2/64 dev {name} nodad"
        ));
        let terminals = [Station::on(near, 1), Station::on(far, 2)];
        Self { neighbor: None, neighbor_host: b, terminals, provider, net }
    }

    fn start_neighbor(&mut self) {
        let flags = "--core eth0 --core eth1 --access eth2 --key-file /etc/rbridge/key";
        self.neighbor = Some(self.net.daemon(&self.neighbor_host, flags));
    }

    /// Each terminal gets its addresses, and reaches the provider.
    fn check_terminals(&self) {
        until("the mesh to form", || self.neighbor.iter().any(|it| !it.show("nodes").is_empty()));
        fs::write("/var/tmp/lease", manual::DHCP_SCRIPT).unwrap();
        for terminal in &self.terminals {
            let lease = "chmod +x /var/tmp/lease; udhcpc -i eth0 -fqn -t 10 -s /var/tmp/lease";
            shell(&terminal.host, lease).unwrap();
            // The terminal may have stopped soliciting before there was a router, so restart its IPv6.
            terminal.host.sysctl("ipv6/conf/eth0/disable_ipv6", "1").unwrap();
            terminal.host.sysctl("ipv6/conf/eth0/disable_ipv6", "0").unwrap();
            terminal.autoconfigured();
            for address in PROVIDER.map(|it| it.parse().unwrap()) {
                traffic::transfer(&terminal.host, &self.provider, address, 100_000).unwrap();
            }
        }
    }

    /// Runs a script on the box, while the far terminal sends through the gateway.
    fn check_no_loss(&self, script: &str) {
        let (from, address): (_, IpAddr) = (&self.terminals[1], PROVIDER[1].parse().unwrap());
        from.ping(address);
        let interval = Duration::from_millis(50);
        let stream = traffic::paced_stream(interval, &from.host, &self.provider, address, || {
            let before = unit("MainPID");
            run(script);
            until_with(3 * TIMEOUT, Duration::from_millis(500), "the next daemon", || {
                unit("MainPID") != before
                    && unit("ActiveState") == "active"
                    && status("restarting") == false
            });
            Ok(())
        });
        assert_eq!(stream.unwrap().lost, 0, "{script}");
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = "journalctl -b -q -u 'rbridge*' --no-pager; rbridge show ports || true";
            eprintln!("{}", run(script));
        }
    }
}

fn check_restored() {
    until("the keeper to end", || run("systemctl list-units -q 'rbridge-keeper@*'").is_empty());
    let state = run("ip link; ip -6 route");
    let leftovers = ["xdp", "mesh0", "mtu 1530", "proto 82"];
    assert!(leftovers.iter().all(|it| !state.contains(it)), "{state}");
}

fn check_journal() {
    let journal = run("journalctl -b -q -u 'rbridge*'");
    let signs = ["left-over", "remains running", "ERROR", "keeper is a child", "keeps rx-"];
    assert!(journal.contains("is running"), "{journal}");
    assert!(signs.iter().all(|it| !journal.contains(it)), "{journal}");
}

fn first_boot() {
    let mut testbed = Testbed::new();
    run(&install());
    assert_eq!([unit("ActiveState"), unit("UnitFileState")], ["inactive", "disabled"]);
    let mut page = fs::read_to_string("/usr/share/doc/rbridge/docs/deployment.md").unwrap();
    for index in 0..CARDS.len() {
        page = page.replace(&format!("eth{index}"), &card(index, 0).name().unwrap());
    }
    for (place, commands) in manual::blocks(&page) {
        match place {
            "a" | "every box" => drop(run(&format!("scp() {{ :; }}\n{commands}"))),
            "b and c" => testbed.start_neighbor(),
            "a terminal" => testbed.check_terminals(),
            _ => panic!("the guide has no place \"{place}\""),
        }
    }
    // Under emulation a start can take longer than the default grace time.
    set_grace(60);
    testbed.check_no_loss("systemctl restart rbridge");
    testbed.check_no_loss("kill -KILL $(systemctl show -P MainPID rbridge)");
    testbed.check_no_loss(&install());

    // When no new daemon starts, the keeper restores the host from its own service.
    set_grace(1);
    run("systemctl kill --kill-whom=main --signal=USR2 rbridge");
    check_restored();
    check_journal();
}

fn second_boot() {
    assert_eq!([unit("ActiveState"), unit("NRestarts")], ["active", "0"]);
    assert!(run("rbridge show ports").contains("absent"));
    let id = status("node_id");
    let mut testbed = Testbed::new();
    testbed.start_neighbor();
    testbed.check_terminals();
    set_grace(60);
    testbed.check_no_loss("systemctl restart rbridge");
    assert_eq!(status("node_id"), id);
    run("dpkg --purge rbridge");
    check_restored();
    check_journal();
    assert!(!Path::new("/run/rbridge-keeper.socket").exists());
}

#[test]
fn the_manuals_gateway_runs_restarts_without_loss_and_boots_with_late_cards() {
    guest::check_inside().unwrap();
    if guest::has_rebooted() {
        second_boot();
    } else {
        first_boot();
        guest::reboot().unwrap();
    }
}
