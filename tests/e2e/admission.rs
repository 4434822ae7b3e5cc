//! Who may join the mesh, and what a terminal may do to it.

use lab::{Signal, Tap};
use serde_json::Value;
use wire::tunnel::Tunnel;
use wire::{Mac, NodeId};

use crate::support::*;

on_both_engines!(
    a_stranger_and_a_replay_change_nothing_in_a_keyed_mesh,
    only_a_trusted_port_may_serve_dhcp_or_advertise_a_router,
);

const SECRET: &str = "an old secret of some length";

/// A node's view of the mesh, without the timers.
fn mesh_state(node: &Daemon) -> Vec<Value> {
    let pick = |table, fields: &'static [&str]| {
        let values = move |row: Value| Value::from_iter(fields.iter().map(|it| row[it].clone()));
        node.show(table).into_iter().map(values)
    };
    (pick("neighbors", &["node_id", "mac", "state"]))
        .chain(pick("nodes", &["node_id", "next_hop_mac"]))
        .chain(pick("terminals", &["mac", "node_id"]))
        .chain(pick("ports", &["port", "duty"]))
        .collect()
}

fn labelled(to: Mac, from: Mac, egress: u32, inner: &[u8]) -> Vec<u8> {
    [&Tunnel::new(egress, NodeId::new(2).unwrap()).header(to, from)[..], inner].concat()
}

fn a_stranger_and_a_replay_change_nothing_in_a_keyed_mesh(engine: &'static str) {
    let mut net = Net::new(engine);
    let hosts = ["n1", "n2", "n3"].map(|name| net.quiet_host(name));
    let segment = net.hub("segment", &hosts.each_ref().map(|host| (host, "west")));
    let recorder = segment.tap(1);
    let start = |net: &Net, id: usize, keys: &str| {
        let file = net.write(&format!("{id}.key"), keys);
        let flags = format!("{} --key-file {}", Net::line_flags(id), file.display());
        net.daemon(&hosts[id - 1], &flags)
    };
    let mut first = start(&net, 1, &format!("the new secret, also long\r\n{SECRET}\r\n"));
    let mut second = start(&net, 2, SECRET);
    converge(&[&first, &second]);
    let (a, gone) = (net.station_at(1, &first), net.station_on(2, &second, "lan2"));
    gone.announce_to(&[&first]);
    gone.host.ip("link set eth0 down").unwrap();
    second.stop(Signal::SIGTERM);
    let mut recorded = recorder.drain();
    recorded.retain(|frame| frame[0] == 0xff && frames::is_wmrp(frame));

    // Both nodes restart after the recording, which ends with node 2's goodbye.
    first.stop(Signal::SIGKILL);
    let (first, second) = (start(&net, 1, SECRET), start(&net, 2, SECRET));
    converge(&[&first, &second]);
    let b = net.station_at(3, &second);
    a.announce_to(&[&first]);
    b.announce_to(&[&first]);
    let before = mesh_state(&first);

    let stranger = start(&net, 3, "not the secret at all");
    net.station_at(4, &stranger).announce_to(&[&stranger]);
    until("the stranger to be heard", || first.total("drop_unauthenticated") > 0);
    let intruder = Tap::open(&hosts[2], "west").unwrap();
    recorded.iter().for_each(|frame| intruder.send(frame).unwrap());
    until("the replay to be refused", || first.total("drop_replayed") >= recorded.len() as u64);

    let port = first.port_mac("west");
    let refused = first.total("drop_not_neighbor");
    let (smuggled, honest) = (frames::data(a.mac, b.mac, 60), frames::data(a.mac, b.mac, 60));
    intruder.send(&labelled(port, Mac(intruder.mac()), 1, &smuggled)).unwrap();
    until("the labelled frame to be refused", || first.total("drop_not_neighbor") > refused);
    b.send(&honest);
    assert!(!a.expect(&honest).contains(&smuggled));
    assert_eq!((mesh_state(&first), stranger.show("nodes").len()), (before, 0));
    assert!(!first.logged("lost node"));

    let keyed = net.write("keyed.toml", "mesh.key_file = \"1.key\"\n[[port]]\nname = \"eth0\"");
    let checked = first.ask(&format!("check {}", keyed.display())).unwrap();
    assert!(checked.contains(net.file("1.key").to_str().unwrap()));
    let tables =
        ["status", "ports", "neighbors"].map(|table| first.ask(&format!("show {table}")).unwrap());
    assert!(tables.iter().chain(&[checked, first.process.log()]).all(|it| !it.contains("secret")));
    assert!(first.logged("speaks WMRP without this mesh's key") && first.status("keys") == 1);
}

#[test]
fn a_terminal_that_speaks_wmrp_on_an_access_port_changes_nothing() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1500]);
    let core = Tap::open(&east.host, "west").unwrap();
    let (a, b) = (net.station_at(1, west), net.station_at(2, east));
    let rogue = net.station_on(3, east, "lan2");
    a.announce_to(&[east]);
    b.announce_to(&[west]);
    let before = [west, east].map(mesh_state);

    // The rogue runs a daemon with the lowest node ID, and then replays a real node's frames.
    let daemon = net.daemon(&rogue.host, "eth0 --node-id 1");
    daemon.wait_for_port("eth0");
    let port = east.port_mac("lan2");
    let smuggled = frames::data(a.mac, rogue.mac, 60);
    let mut sent = core.drain();
    sent.retain(|frame| frames::is_wmrp(frame) && frame[0] == 0xff);
    sent.push(labelled(Mac([2; 6]), rogue.mac, 1, &smuggled));
    sent.iter().for_each(|frame| rogue.send(frame));
    rogue.send(&labelled(port, rogue.mac, 1, &smuggled));
    until("them to be refused", || east.total("drop_core_frame_on_access") >= sent.len() as u64);

    let honest = frames::data(a.mac, b.mac, 60);
    b.send(&honest);
    assert!(!a.expect(&honest).contains(&smuggled));
    assert_eq!(([west, east].map(mesh_state), daemon.show("neighbors").len()), (before, 0));
}

#[test]
fn twins_notice_and_a_derived_id_is_picked_again() {
    let mut net = Net::new("xdp");
    let hosts = ["n1", "n2", "n3"].map(|name| net.quiet_host(name));
    for (pair, port) in hosts.windows(2).zip([(0, "east"), (1, "west")]) {
        lab::cable((&pair[0], "east"), (&pair[1], "west")).unwrap();
        pair[port.0].ip(&format!("link set {} address 02:00:00:00:00:01", port.1)).unwrap();
    }
    let middle = net.daemon(&hosts[1], &Net::line_flags(2));
    let mut twins =
        [0, 2].map(|index| net.daemon(&hosts[index], "--core west --core east --access lan"));
    let (a, b) = (net.terminal_at(1, &twins[0]), net.terminal_at(3, &twins[1]));
    converge(&[&twins[0], &middle, &twins[1]]);
    a.ping(b.v4());
    assert_ne!(twins[0].status("node_id"), twins[1].status("node_id"));
    assert!(twins.iter().any(|it| it.logged("so this one is now node")));

    twins.iter_mut().for_each(|it| assert!(it.stop(Signal::SIGTERM)));
    let twins = [0, 2].map(|index| net.daemon(&hosts[index], &Net::line_flags(7)));
    for twin in &twins {
        until("the alarm", || twin.status("id_conflict") == true);
        assert!(twin.logged("another node has this node's ID, 7"));
    }
}

fn only_a_trusted_port_may_serve_dhcp_or_advertise_a_router(engine: &'static str) {
    let mut net = Net::new(engine);
    let [west, east] = ["west", "east"].map(|name| net.quiet_host(name));
    lab::cable((&west, "core"), (&east, "core")).unwrap();
    net.config = "[[port]]\nname = \"lan\"\ntrusted = true".into();
    let west = net.daemon(&west, "--core core --access lan2");
    net.config = "mesh.trusted = false".into();
    let east = net.daemon(&east, "--core core --access lan --access lan2");
    converge(&[&west, &east]);
    let client = net.station_at(2, &east);
    let [server, strays @ ..] = &[(1, &west, "lan"), (3, &west, "lan2"), (4, &east, "lan2")]
        .map(|(number, node, port)| net.terminal_on(number, node, port));

    let _strays = strays.each_ref().map(|stray| net.dhcp_server(&stray.host));
    assert!(client.host.run("udhcpc -i eth0 -f -q -n -t 1 -T 1 -s /bin/true").is_err());
    until("both offers to be dropped", || {
        [&west, &east].iter().all(|it| it.total("drop_untrusted") > 0)
    });
    let _server = net.dhcp_server(&server.host);
    client.get_lease();

    strays.iter().for_each(|stray| stray.send(&frames::advertisement(stray.mac)));
    server.send(&frames::advertisement(server.mac));
    let before = client.expect(&frames::advertisement(server.mac));
    until("both advertisements to be dropped", || {
        [&west, &east].iter().all(|it| it.total("drop_untrusted") > 1)
    });
    let heard = [before, client.tap.drain()].concat();
    assert!(strays.iter().all(|stray| !heard.contains(&frames::advertisement(stray.mac))));
    strays[0].ping(strays[1].v6());
}

#[test]
fn a_noisy_terminal_meets_its_ports_limits_and_the_others_are_still_served() {
    let mut net = Net::new("xdp");
    net.config =
        port_table("busy", "access", "max_terminals = 10\nmax_bindings = 5\nflood_rate = 20");
    let [west, east] = &net.line(&[1500]);
    let (noisy, far) = (net.station_on(1, west, "busy"), net.terminal_at(2, east));
    let quiet = net.terminal_at(3, west);
    let started = std::time::Instant::now();
    for number in 1..=200 {
        noisy.send(&frames::announcement(noisy.mac, [10, 1, 0, number].into()));
        noisy.send(&frames::data(far.mac, Mac([2, 9, 9, 9, 9, number]), 60));
    }
    until("the limits", || {
        west.total("drop_terminal_limit") == 191 && west.total("drop_binding_limit") == 195
    });
    quiet.ping(far.v4());
    let crossed =
        far.tap.drain().iter().filter(|frame| frames::source(frame) == noisy.mac).count() as u64;
    assert!((15..=15 * (started.elapsed().as_secs() + 2)).contains(&crossed), "{crossed}");
    assert_eq!(west.rows("terminals", "port", "busy").len(), 10);
    assert!(west.total("drop_flood_limit") > 0);
}
