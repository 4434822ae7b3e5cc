//! The JSON that the commands print about a running daemon.

use std::fs;

use lab::Process;
use serde_json::Value;

use super::network::Network;
use super::shape::{Output, Survey};
use super::{http, recording, wait_for_rows};
use crate::support::*;

/// All outputs share one test, since the network takes seconds to converge.
#[test]
fn json_fields_and_metrics_are_kept() {
    let mut survey = Survey::new("json-daemon.txt");
    let network = Network::start();
    let monitor = follow(&network, "monitor --json");
    network.populate();
    network.wait_for_routing();

    survey_mesh(&mut survey, &network.one);
    survey_routing(&mut survey, &network.one);
    survey_loadng(&mut survey, &network);
    survey_tools(&mut survey, &network);
    for (name, process) in [("monitor", &monitor), ("run --log-format json", &network.one.process)]
    {
        survey.watch(Output::named(name), || json_lines(process));
    }
    http::survey_page(&mut survey, &network.one);
    survey.finish();
    http::check_routes_and_metrics(&network.one);

    if let Some(release) = recording::destination() {
        let exported = network.one.ask("show topology --format netjson").unwrap();
        fs::write(release.join("files/topology/exported.json"), exported).unwrap();
    }
}

/// Watches each output, whose name is its command.
fn watch_commands(survey: &mut Survey, node: &Daemon, outputs: &[Output<'_>]) {
    for output in outputs {
        let arguments = format!("{} --json", output.name);
        survey.watch(*output, || serde_json::from_str(&node.ask(&arguments).unwrap()).unwrap());
    }
}

fn survey_mesh(survey: &mut Survey, node: &Daemon) {
    let outputs = [
        Output::named("show status").words("id_source"),
        Output::named("show ports")
            .words("role state duty xdp_mode")
            .nulls("mac mtu duty forwarder xdp_mode queues zero_copy rx_path tx_path"),
        Output::named("show neighbors").words("state"),
        Output::named("show nodes").nulls("alternate"),
        Output::named("show topology"),
        Output::named("show terminals").nulls("vlan port idle_s"),
        Output::named("show bindings").words("source").nulls("vlan lease_s"),
        Output::named("show groups").words("mode").nulls("vlan port node_id version static"),
        Output::named("show queriers").nulls("vlan router"),
        Output::named("show counters").words("counter"),
    ];
    watch_commands(survey, node, &outputs);
    let netjson = Output::named("show topology --format netjson");
    survey.watch(netjson.words("type protocol metric"), || {
        serde_json::from_str(&node.ask(netjson.name).unwrap()).unwrap()
    });
}

fn survey_routing(survey: &mut Survey, node: &Daemon) {
    let outputs = [
        Output::named("show routes")
            .words("protocol type")
            .nulls("next_hops[].via next_hops[].port"),
        Output::named("route get 2001:db8:4::1"),
        Output::named("show neighbor-cache").nulls("mac"),
        Output::named("show fib"),
        Output::named("show ospf"),
        Output::named("show ospf neighbors").words("state").nulls("note"),
        Output::named("show ospf neighbours"),
        Output::named("show ospf interfaces").nulls("dr bdr note"),
        Output::named("show ospf database").words("scope").nulls("within"),
        Output::named("show ospf routes").words("type").nulls("area type_2_cost tag"),
        Output::named("show ripng"),
        Output::named("show ripng routes").words("source").nulls("via from expires_s"),
        Output::named("show ripng neighbors").nulls("note"),
        Output::named("show ripng neighbours"),
        Output::named("show ripng interfaces").words("state").nulls("address"),
    ];
    watch_commands(survey, node, &outputs);
}

fn survey_loadng(survey: &mut Survey, Network { one, two, radio, net, .. }: &Network) {
    let outputs = [
        Output::named("loadng discover fd00:99::2"),
        Output::named("show loadng"),
        Output::named("show loadng routes").words("metric_type").nulls("sequence"),
        Output::named("show loadng destinations").nulls("port"),
    ];
    watch_commands(survey, one, &outputs);

    // Node 2 no longer hears node 1, so its route discovery goes on and the RREP is not acknowledged.
    radio.lose(100, &[0]);
    let _discovery = net.spawn(&mut two.command("loadng discover fd00:99::1"));
    watch_commands(survey, one, &[Output::named("show loadng pending")]);
    watch_commands(survey, two, &[Output::named("show loadng searches")]);
    watch_commands(survey, one, &[Output::named("show loadng blacklist")]);
    wait_for_rows(one, "loadng counters", 1, ("counter", "unacknowledged"));
    survey.watch(Output::named("show loadng counters").words("counter").nulls("port"), || {
        // Whether a repeated RREQ has come by now is a matter of timing.
        let mut counters = one.show("loadng counters");
        counters
            .retain(|row| recording::destination().is_none() || row["counter"] != "blacklisted");
        counters.into()
    });
}

fn survey_tools(survey: &mut Survey, network: &Network) {
    let node = &network.one;
    let [near, far] = &network.terminals;
    watch_commands(survey, node, &[Output::named("ping 3 -c 1"), Output::named("traceroute 3")]);

    // The doctor makes other checks where no daemon runs. Its exit status depends on the machine.
    let none = network.net.file("none.sock");
    let places = [(&node.host, "doctor", &node.socket), (&near.host, "doctor --core eth0", &none)];
    let findings = places.map(|(host, arguments, socket)| {
        let mut doctor = host.command(recording::binary());
        doctor.args(arguments.split(' ')).arg("--socket").arg(socket).arg("--json");
        serde_json::from_slice(&doctor.output().unwrap().stdout).unwrap()
    });
    survey.add(Output::named("doctor").words("check status").nulls("port fix"), &findings);

    let trace = follow(network, "trace --json --port lan --address 10.0.0.2 -c 1000");
    survey.watch(Output::named("trace").words("verdict stages[]"), || {
        near.ping(far.v4());
        json_lines(&trace)
    });
}

/// Starts a command that streams from node 1, and waits until it has subscribed.
fn follow(network: &Network, arguments: &str) -> Process {
    let process = network.net.spawn(&mut network.one.command(arguments));
    until("the subscription", || process.log().contains("waiting for"));
    process
}

/// The objects that a process has printed so far, one on each line, as an array.
fn json_lines(process: &Process) -> Value {
    let log = process.log();
    // The last line may be unfinished, and remarks on standard error start with the program's name.
    let lines = log.split_inclusive('\n').filter(|it| it.ends_with('\n'));
    let lines = lines.filter(|line| !line.starts_with("rbridge: "));
    lines.map(|line| serde_json::from_str::<Value>(line).expect(line)).collect()
}
