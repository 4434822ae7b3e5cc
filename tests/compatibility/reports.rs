//! The JSON reports of the simulator and the benchmark, and the simulator's stored topology files.

use std::process::Command;

use lab::Lab;
use serde_json::Value;

use crate::recording::{self, Facts};
use crate::shape::{Output, Survey};
use crate::{printed, rbridge};

#[track_caller]
fn report(command: &mut Command) -> Value {
    serde_json::from_str(&printed(command.arg("--json"))).unwrap()
}

#[test]
fn the_simulators_reports_keep_their_fields() {
    let mut survey = Survey::new("json-sim.txt");
    let runs = ["--buses 1 --faults 1 --roams 5 --duration 20 --frames 50", "--rest 0"]
        .map(|flags| report(&mut rbridge(&format!("sim --grid 2x2 {flags}"))));
    survey.add(Output::named("sim").nulls("activity rest"), &runs);
    let run = report(&mut rbridge("sim --grid 2x2 --protocol loadng --pings 3"));
    survey.add(Output::named("sim --protocol loadng"), &[run]);
    survey.finish();
}

/// In these files, each way to give a link's quality makes one link unusable.
#[test]
fn stored_topologies_keep_their_meaning() {
    for release in recording::releases() {
        let mut facts = Facts::new();
        for (name, path) in recording::stored_files(&release, "topology") {
            let report = report(rbridge("sim --rest 0 --topology").arg(path));
            for field in ["nodes", "links", "usable_links", "islands"] {
                facts.insert(format!("{name}: {field} = {}", report[field].as_u64().unwrap()));
            }
        }
        recording::check_release(&release, "topology.txt", &facts);
    }
}

/// This test needs root. It loads the CPUs, so it does not run beside the tests of running daemons.
#[test]
fn the_benchmarks_reports_keep_their_fields() {
    let mut survey = Survey::new("json-bench.txt");
    let run = report(&mut rbridge("bench --scenario transit --rounds 1 --millis 100"));
    let output = Output::named("bench").words("comparisons[].scenario comparisons[].unit");
    survey.add(output.unfilled("updates_per_second saturation skipped[]"), &[run]);

    let mut lab = Lab::new("rbt").unwrap();
    let [tester, device] = ["tester", "device"].map(|name| lab.host(name).unwrap());
    lab::hub(&device, &[(&tester, "out"), (&tester, "in")]).unwrap();
    let mut search = tester.command(recording::binary());
    search.args("bench zero-loss --tx out --rx in --millis 100 --max-rate 400".split(' '));
    survey.add(Output::named("bench zero-loss"), &[report(&mut search)]);
    survey.finish();
}
