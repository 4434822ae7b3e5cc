//! The recipes of `docs/encryption.md`, by the page's own commands.

use std::fs;

use guest::Model;
use lab::Tap;

use crate::rig::*;
use crate::support::manual::Machine;
use crate::support::*;

const PAGE: &str = include_str!("../../docs/encryption.md");
/// Each box has a folder for its /etc and its socket, and no ssh. The test starts the daemon.
const STAND_INS: &str = r#"
scp() { cp -p $2 $BOX/../${3%%:*}/${3#*$BOX}; }
rbridge() { echo "$@" >$BOX/command; }
"#;

fn follow_recipe(heading: &str, prepare: impl FnOnce(&Rig)) {
    let mut rig = Rig::new("xdp");
    rig.join(Model::Virtio, 0, "eth0");
    let boxes = [Machine("a", rig.a.clone()), Machine("b", rig.b.clone())];
    let terminals = [0, 1].map(|at| rig.net.terminal(at as u8 + 1, (&boxes[at].1, "eth1")));
    prepare(&rig);
    for Machine(name, _) in &boxes {
        for folder in ["wireguard", "wpa_supplicant"] {
            fs::create_dir_all(rig.net.file(name).join("etc").join(folder)).unwrap();
        }
    }
    let section = PAGE.split("\n## ").find(|it| it.starts_with(heading)).unwrap();
    for (place, commands) in manual::blocks(section) {
        for Machine(name, host) in
            boxes.iter().filter(|Machine(name, _)| place == *name || place == "both boxes")
        {
            let folder = rig.net.file(name).display().to_string();
            let commands = commands.replace("/etc/", &format!("{folder}/etc/"));
            shell(host, &format!("BOX={folder}{STAND_INS}{commands}")).unwrap();
        }
    }
    let nodes = boxes.each_ref().map(|Machine(name, host)| {
        let command = fs::read_to_string(rig.net.file(name).join("command")).unwrap();
        rig.net.daemon(host, command.strip_prefix("run ").unwrap())
    });
    check_terminals(&terminals);
    assert!(nodes[0].count("popped", "xdp") > 100);

    let (cable, [one, two]) = (Tap::open(&rig.b, "eth0").unwrap(), &terminals);
    let secret = frames::data(two.mac, one.mac, 1001);
    one.send(&secret);
    two.expect(&secret);
    let carrier = cable.receive(PATIENCE, |frame| frame.len() > secret.len()).unwrap();
    assert!(!carrier.windows(32).any(|part| part == &secret[500..532]), "the frame can be read");
    assert!(
        !carrier.windows(6).any(|part| part == one.mac.0),
        "the terminal's address can be read"
    );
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
