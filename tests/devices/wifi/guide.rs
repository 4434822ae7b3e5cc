//! The tasks of `docs/wifi.md`, by the page's own commands.

use std::fs;

use serde_json::Value;

use super::air::{Air, Radio, wait};
use crate::rig::{check_terminals, exchange};
use crate::support::manual::Machine;
use crate::support::*;

const PAGE: &str = include_str!("../../../docs/wifi.md");

/// Stand-ins for `rbridge` and `systemctl`, since a box has only a folder and no systemd.
/// A service of Debian's is started by the command in its real unit.
const STAND_INS: &str = r#"
rbridge() { $BINARY --socket $BOX/socket "$@"; }
start() {
    if [ $1 = rbridge ]; then
        rbridge run --config $BOX/etc/rbridge/rbridge.toml &>$BOX/log &
        timeout 60 sh -c "until grep -qs 'is running' $BOX/log; do sleep 0.3; done"
        return
    fi
    find $BOX/etc -path "*/$1.service.d/*" | xargs -r sed -n 's/^ExecStartPre=//p' | sh -e
    line=$(sed -n "s/%[iI]/${1#*@}/g; s,/run/,$BOX/,; s,/etc/,$BOX&,; s/^ExecStart=//p" \
        /lib/systemd/system/${1%@*}@.service)
    sh -c "$line" &>$BOX/$1.log &
}
systemctl() {
    [ "$1 $2" = "enable --now" ]
    for unit in "${@:3}"; do start $unit; done
}
"#;

/// The boxes of one task.
struct Boxes<'a> {
    net: &'a Net,
    machines: Vec<Machine>,
}

impl<'a> Boxes<'a> {
    fn new(net: &'a Net, boxes: &[(&'static str, &Radio)]) -> Self {
        let machines: Vec<Machine> =
            boxes.iter().map(|(name, radio)| Machine(name, radio.host.clone())).collect();
        for machine in &machines {
            machine.create_etc(net, &["rbridge", "hostapd", "wpa_supplicant"]);
        }
        Self { net, machines }
    }

    fn run(&self, machine: &Machine, commands: &str) -> String {
        machine.run(self.net, &format!("BINARY={BINARY}{STAND_INS}"), commands)
    }

    /// Runs the blocks under a heading, and returns what they print.
    fn follow(&self, heading: &str) -> String {
        let (_, rest) = PAGE.split_once(&format!("# {heading}\n")).unwrap();
        let mut printed = String::new();
        for (place, commands) in manual::blocks(rest.split("\n##").next().unwrap()) {
            let names: &[&str] = match place {
                "both stops" => &["stop1", "stop2"],
                "both roofs" => &["roof1", "roof2"],
                "the bus" => &["bus"],
                name => &[name],
            };
            printed.extend(names.iter().map(|name| self.run(self.machine(name), commands)));
        }
        printed
    }

    fn machine(&self, name: &str) -> &Machine {
        self.machines.iter().find(|it| it.0 == name).expect("the guide names an unknown box")
    }

    fn rows(&self, name: &str, command: &str) -> Vec<Value> {
        let printed = self.run(self.machine(name), &format!("rbridge {command} --json"));
        serde_json::from_str(&printed).unwrap()
    }

    /// Checks that `doctor` finds nothing to warn of in the settings of any radio.
    fn check_radios(&self) {
        for machine in &self.machines {
            let findings = self.rows(machine.0, "doctor");
            let checks = ["radio", "role", "forwarding", "power-save", "relay", "stations"];
            let is_about_radio = |it: &&Value| checks.iter().any(|check| it["check"] == *check);
            let about_radios: Vec<&Value> = findings.iter().filter(is_about_radio).collect();
            let is_fine = about_radios.iter().all(|it| it["status"] == "ok");
            assert!(is_fine && !about_radios.is_empty(), "{findings:#?}");
        }
    }

    /// Joins a network of the guide as a phone would, with the passphrase that a box has made.
    fn join(&self, phone: &Radio, name: &str, port: &str) -> lab::Process {
        let file = self.net.file(name).join(format!("etc/hostapd/{port}.conf"));
        let hostapd = fs::read_to_string(file).unwrap();
        let value = |key: &str| hostapd.lines().find_map(|it| it.strip_prefix(key)).unwrap();
        let network = format!("ssid=\"{}\"\npsk=\"{}\"", value("ssid="), value("wpa_passphrase="));
        let config = format!("freq_list=2412 2437 2462\nnetwork={{\n{network}\n}}\n");
        let config = self.net.write(phone.host.name(), config);
        self.net.spawn(phone.host.command("wpa_supplicant").args(["-iwlan0", "-c"]).arg(config))
    }
}

impl Drop for Boxes<'_> {
    fn drop(&mut self) {
        for machine in self.machines.iter().filter(|_| std::thread::panicking()) {
            let script = "tail -n 40 $BOX/*log || true; rbridge show neighbors || true";
            eprintln!("{}", self.run(machine, script));
        }
    }
}

#[test]
fn the_guide_builds_two_stops_and_a_bus_that_roams_by_itself() {
    let mut air = Air::new(6);
    let [stop1, stop2] = [("stop1", 0b001), ("stop2", 0b010)].map(|(name, at)| air.host(name, at));
    let uplink = air.host("bus", 0b001);
    air.radio(&uplink.host, "wlan1", 0b100);
    lab::cable((&stop1.host, "eth0"), (&stop2.host, "eth0")).unwrap();
    let seat = air.net.terminal(2, (&uplink.host, "eth0"));
    let [waiting, riding] = [(11, 0b001), (12, 0b100)].map(|(id, at)| air.passenger(id, at));
    let boxes = Boxes::new(&air.net, &[("stop1", &stop1), ("stop2", &stop2), ("bus", &uplink)]);
    let lists = |name: &str, radio: &Radio| {
        boxes.rows(name, "show terminals").iter().any(|it| it["mac"] == radio.mac.to_string())
    };

    boxes.follow("A stop");
    let _waiting = boxes.join(&waiting, "stop1", "wlan0");
    wait("the passenger to be announced", || lists("stop2", &waiting));
    let printed = boxes.follow("Check the stops");
    assert_eq!(printed.matches(&waiting.mac.to_string()).count(), 2, "{printed}");

    // Real drivers start with power saving on.
    uplink.iw("set power_save on");
    boxes.follow("A bus");
    exchange((&seat.host, "10.0.0.2"), (&waiting.host, "10.0.0.11"));
    boxes.follow("Passengers on a second radio");
    let _riding = boxes.join(&riding, "bus", "wlan1");
    exchange((&riding.host, "10.0.0.12"), (&waiting.host, "10.0.0.11"));
    let printed = boxes.follow("Check the bus");
    assert!(printed.contains(&format!("Connected to {}", stop1.mac)), "{printed}");
    assert!(printed.contains("two-way"), "{printed}");
    boxes.check_radios();

    // The first stop fades but stays in range, so only the background scan can move the bus.
    uplink.move_to(0b011);
    stop1.set_signal(-80);
    wait("the bus to roam", || uplink.iw("link").contains(&stop2.mac.to_string()));
    exchange((&riding.host, "10.0.0.12"), (&waiting.host, "10.0.0.11"));
}

#[test]
fn the_guide_builds_a_rooftop_link_with_sae() {
    let mut air = Air::new(2);
    let [one, two] = [("roof1", 0b01), ("roof2", 0b10)].map(|(name, at)| air.host(name, at));
    let terminals = [(1, &one), (2, &two)].map(|(id, at)| air.net.terminal(id, (&at.host, "eth0")));
    let monitor = air.monitor();
    let boxes = Boxes::new(&air.net, &[("roof1", &one), ("roof2", &two)]);

    boxes.follow("A rooftop link");
    // The radios meet only now. SAE has short timers, and a starting daemon takes the guest's whole processor.
    two.move_to(0b01);
    check_terminals(&terminals);
    let printed = boxes.follow("Check the link");
    assert_eq!(["ESTAB", "two-way"].map(|it| printed.matches(it).count()), [2, 2], "{printed}");
    boxes.check_radios();

    let frames = monitor.drain();
    assert!(frames.iter().any(|it| it.len() > 1400), "the monitor has seen no data");
    let shows_terminal = |frame: &Vec<u8>| frame.windows(6).any(|it| it == terminals[0].mac.0);
    assert!(!frames.iter().any(shows_terminal), "the terminal's address can be read");
}
