//! `rbridge trace`, `capture` and `monitor`.

use std::process::Command;

use lab::Signal;
use serde_json::json;

use super::{events, program};
use crate::support::*;

on_both_engines!(
    a_trace_gives_the_stages_and_the_verdict,
    a_capture_has_each_frame_once_in_each_direction
);

fn row_of_three(net: &mut Net) -> LineAndHosts<3> {
    let (nodes, a, b) = net.line_with_stations(&[1600, 1600]);
    [&a, &b].into_iter().for_each(|it| it.announce_to(&nodes.each_ref()));
    (nodes, a, b)
}

fn a_trace_gives_the_stages_and_the_verdict(engine: &'static str) {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new(engine);
    let (nodes, a, b) = row_of_three(&mut net);
    until("the ports' paths", || {
        nodes[0].port("east")["tx_path"] == engine && nodes[1].port("east")["tx_path"] == engine
    });
    let plain = program(&nodes[0].host, "lan").unwrap();
    let filters =
        [format!("--port lan --mac {}", a.mac), "--node 3".into(), format!("--mac {}", b.mac)];
    let mut traces = [0, 1, 2]
        .map(|index| net.watch(&nodes[index], &format!("trace --json -c 2 {}", filters[index])));
    assert_eq!(program(&nodes[0].host, "lan").unwrap().1, "rbridge_watch");
    let mut text = net.watch(&nodes[0], &format!("trace -c 1 --mac {}", b.mac));

    a.send(&frames::data(a.mac, a.mac, 60));
    let frame = frames::data(b.mac, a.mac, 100);
    for _ in 0..2 {
        a.send(&frame);
        b.expect(&frame);
    }
    let paths = traces.each_mut().map(|trace| {
        assert!(trace.wait(TIMEOUT).unwrap().success());
        let fields = ["port", "engine", "stages", "verdict", "egress"];
        Vec::from_iter(events(trace).iter().map(|it| json!(fields.map(|field| &it[field]))))
    });
    let dropped = json!(["lan", engine, ["access"], "drop_same_port", []]);
    let pushed = json!(["lan", engine, ["access", "push"], "pushed", ["east"]]);
    assert_eq!(paths[0], [dropped, pushed]);
    let switched = json!(["west", engine, ["transit", "switch"], "switched", ["east"]]);
    assert_eq!(paths[1], vec![switched; 2]);
    // The terminal has no GRO, so its frames leave through the kernel's queue.
    let popped = json!(["west", engine, ["transit", "pop", "bridge"], "popped", ["lan"]]);
    assert_eq!(paths[2], vec![popped; 2]);
    assert!(text.wait(TIMEOUT).unwrap().success());
    let log = text.log();
    assert!(log.contains(&format!("lan, 100 bytes: {} > {}", a.mac, b.mac)), "{log}");
    assert!(log.contains("access > push: pushed, out of east"), "{log}");
    until("the plain program's return", || program(&nodes[0].host, "lan").unwrap() == plain);
    let error = nodes[0].error("trace --port nosuch");
    assert!(error.contains("there is no port nosuch; the ports are"));
}

fn a_capture_has_each_frame_once_in_each_direction(engine: &'static str) {
    let mut net = Net::new(engine);
    let (nodes, a, b) = row_of_three(&mut net);
    let file = net.file("east.pcapng");
    let mut capture = net.watch(&nodes[1], &format!("capture east --write {}", file.display()));
    for (from, to, len) in [(&a, &b, 100), (&b, &a, 200), (&a, &b, 1514)] {
        from.deliver(to, to.mac, len);
    }
    let read = |filter: &str| {
        let fields = "-e frame.packet_flags_direction -e frame.len -e frame.cap_len -e mpls.label";
        let mut tshark = Command::new("tshark");
        tshark.arg("-r").arg(&file).args(["-Y", filter, "-T", "fields"]).args(fields.split(' '));
        lab::output(&mut tshark).unwrap_or_default()
    };
    // WMRP frames leave through the kernel, and the capture has them too.
    until("control frames both ways", || {
        ["0x00000001", "0x00000002"].iter().all(|way| read("eth.type == 0x1234").contains(way))
    });
    until("the last frame", || read("mpls").contains("1540"));
    capture.signal(Signal::SIGINT).unwrap();
    assert!(capture.wait(TIMEOUT).unwrap().success());
    let ours = read(&format!("mpls && frame contains {} && frame contains {}", a.mac, b.mac));
    assert_eq!(
        ours,
        "0x00000002\t126\t126\t3,1\n0x00000001\t226\t226\t1,3\n0x00000002\t1540\t1540\t3,1\n"
    );

    let pipeline = format!(
        "set -o pipefail; {BINARY} capture west --socket {} | tshark -r - -c 2 -T fields -e frame.interface_name",
        nodes[1].socket.display()
    );
    let names = lab::output(Command::new("timeout").args(["20", "bash", "-c", &pipeline]));
    assert_eq!(names.unwrap(), "west\nwest\n");
}

#[test]
fn a_monitor_streams_the_events_that_it_asks_for() {
    let mut net = Net::new("xdp");
    let [west, mut east] = net.line(&[1600]);
    let (all, mut ports) =
        (net.watch(&west, "monitor --json"), net.watch(&west, "monitor ports --level info"));
    let station = net.station_at(1, &east);
    station.announce_to(&[&west]);
    east.stop(Signal::SIGTERM);
    west.host.ip("link set east down").unwrap();

    let seen = |message: &str| {
        events(&all).into_iter().find(|it| it["message"].as_str().unwrap().contains(message))
    };
    until("the events", || {
        ["lost node 2", "node 2 is unreachable", "east: down"].iter().all(|it| seen(it).is_some())
    });
    let arrival = seen(&format!("terminal {} is at", station.mac)).unwrap();
    assert_eq!(
        json!([arrival["source"], arrival["mac"], arrival["node_id"]]),
        json!(["wmrp", station.mac.to_string(), 2])
    );
    until("the port's event", || ports.log().contains("INFO ports: east: down"));
    assert!(!ports.log().contains("wmrp") && !west.logged("DEBUG"));

    drop(west);
    assert!(!ports.wait(TIMEOUT).unwrap().success());
    assert!(ports.log().contains("the daemon has stopped"));
}
