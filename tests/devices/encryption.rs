//! The recipes of `docs/encryption.md`, by the page's own commands.

use std::fs;

use guest::Model;
use lab::Tap;

use crate::rig::*;
use crate::support::manual::Machine;
use crate::support::*;

const PAGE: &str = include_str!("../../docs/encryption.md");
/// A stand-in for `rbridge` that records its arguments. The test then starts the daemon.
const STAND_INS: &str = r#"rbridge() { echo "$@" >$BOX/command; }"#;

fn follow_recipe(heading: &str, prepare: impl FnOnce(&Rig)) {
    let mut rig = Rig::new("xdp");
    rig.join(Model::Virtio, 0, "eth0");
    let boxes = [Machine("a", rig.a.clone()), Machine("b", rig.b.clone())];
    let terminals = [0, 1].map(|at| rig.net.terminal(at as u8 + 1, (&boxes[at].1, "eth1")));
    prepare(&rig);
    boxes.iter().for_each(|it| it.create_etc(&rig.net, &["wireguard", "wpa_supplicant"]));
    let section = PAGE.split("\n## ").find(|it| it.starts_with(heading)).unwrap();
    for (place, commands) in manual::blocks(section) {
        for machine in boxes.iter().filter(|it| place == it.0 || place == "both boxes") {
            machine.run(&rig.net, STAND_INS, commands);
        }
    }
    let nodes = boxes.each_ref().map(|Machine(name, host)| {
        let command = fs::read_to_string(rig.net.file(name).join("command")).unwrap();
        rig.net.daemon(host, command.strip_prefix("run ").unwrap())
    });
    check_terminals(&terminals);
    assert!(nodes[0].count("popped", "xdp") > 100);

    let cable = Tap::open(&rig.b, "eth0").unwrap();
    let [one, two] = &terminals;
    let secret = frames::data(two.mac, one.mac, 1001);
    one.send(&secret);
    two.expect(&secret);
    let carrier = cable.receive(TIMEOUT, |frame| frame.len() > secret.len()).unwrap();
    assert!(!carrier.windows(32).any(|part| part == &secret[500..532]), "the frame can be read");
    assert!(!carrier.windows(6).any(|it| it == one.mac.0), "the terminal's address can be read");
}

#[test]
fn the_recipe_for_macsec_works() {
    follow_recipe("MACsec", |_| {});
}

#[test]
fn the_recipe_for_wireguard_works() {
    follow_recipe("VXLAN inside WireGuard", |rig| {
        rig.a.ip("address add 192.0.2.1/24 dev eth0").unwrap();
        rig.b.ip("address add 192.0.2.2/24 dev eth0").unwrap();
    });
}
