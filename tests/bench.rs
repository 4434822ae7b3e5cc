//! `rbridge bench` runs and reports. How fast anything is does not matter here.
//! The tests that saturate the machine run one at a time, and apart from the end-to-end tests.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::time::Duration;

use lab::{Lab, Process, Signal};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_rbridge");
static MACHINE: Mutex<()> = Mutex::new(());

/// The scenarios that have tests of their own.
const TESTED_APART: [&str; 3] = ["ospf", "repair", "saturation"];

#[test]
fn every_scenario_gets_right_frames_through_every_contender() {
    let _turn = MACHINE.lock();
    let others = bench::SCENARIOS.into_iter().filter(|it| !TESTED_APART.contains(it));
    check_scenarios(&Vec::from_iter(others));
}

/// This scenario mostly waits for timers, so it runs beside the others.
#[test]
fn every_contender_repairs_a_broken_link() {
    check_scenarios(&["repair"]);
}

/// This scenario mostly waits for timers, so it runs beside the others.
#[test]
fn every_contender_learns_ospf_routes() {
    check_scenarios(&["ospf"]);
}

/// `rbridge bench`, with arguments that are split at spaces.
fn bench(arguments: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("bench").args(arguments.split(' '));
    command
}

fn json_report(command: &mut Command) -> Value {
    serde_json::from_str(&lab::output(command.arg("--json")).unwrap()).unwrap()
}

fn check_scenarios(timed: &[&str]) {
    let lab = Lab::new("rbt").unwrap();
    let chart = lab.folder().join("chart.svg");
    let table = bench::table::generate(2000).into_iter().map(|prefix| format!("{prefix}\n"));
    let routes = lab.write("routes", table.collect::<String>()).unwrap();
    let mut command = bench(&format!("--rounds 1 --millis 150 --scenario {}", timed.join(",")));
    let report = json_report(command.arg("--routes").arg(routes).arg("--svg").arg(&chart));

    let comparisons = report["comparisons"].as_array().unwrap();
    let mut scenarios: Vec<_> =
        comparisons.iter().map(|it| it["scenario"].as_str().unwrap()).collect();
    scenarios.dedup();
    assert_eq!(scenarios, timed);
    let results: Vec<_> =
        comparisons.iter().flat_map(|it| it["results"].as_array().unwrap()).collect();
    assert!(
        results.iter().all(|it| it["median"].as_f64() > Some(0.0) && it["ratio"].is_f64()),
        "{report:#}"
    );
    assert_eq!(fs::read_to_string(chart).unwrap().matches("<rect x").count(), results.len());

    for comparison in comparisons {
        let scenario = comparison["scenario"].as_str().unwrap();
        if scenario.starts_with("mesh") || scenario.starts_with("tcp-") {
            let results = comparison["results"].as_array().unwrap();
            assert!(results.iter().any(|it| it["name"] == comparison["fastest_peer"]));
            assert!(results[0]["ratio_to_fastest_peer"].as_f64() > Some(0.0), "{comparison:#}");
        }
    }
}

#[test]
fn a_baseline_binary_takes_turns_with_the_one_under_test() {
    let _turn = MACHINE.lock();
    let lab = Lab::new("rbt").unwrap();
    // This wrapper records that it was run. The script is in the target folder, as /run may forbid execution.
    let baseline = Path::new(env!("CARGO_TARGET_TMPDIR")).join("baseline-rbridge");
    let calls = lab.folder().join("calls");
    let script = format!("#!/bin/sh\necho $1 >>{}\nexec '{BINARY}' \"$@\"\n", calls.display());
    fs::write(&baseline, script).unwrap();
    fs::set_permissions(&baseline, fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = bench("--rounds 1 --millis 50 --scenario mesh-full-size");
    let report = json_report(command.arg("--baseline").arg(baseline));

    assert_eq!(fs::read_to_string(calls).unwrap(), "--version\nrun\nrun\nrun\n");
    let [own, other] = [0, 1].map(|index| &report["comparisons"][0]["results"][index]);
    assert_eq!(other["name"], "rbridge (baseline)");
    let ratio = own["median"].as_f64().unwrap() / other["median"].as_f64().unwrap();
    let reported = own["ratio_to_baseline_binary"].as_f64().unwrap();
    assert!((reported / ratio - 1.0).abs() < 1e-9, "{report:#}");
}

#[test]
fn a_baseline_that_is_not_rbridge_is_refused() {
    for (path, reason) in [("/missing", "cannot run the baseline"), ("/bin/true", "not an rbridge")]
    {
        let error = format!("{:#}", lab::output(bench("--baseline").arg(path)).unwrap_err());
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn an_interrupted_run_reports_what_it_had_finished() {
    let _turn = MACHINE.lock();
    let lab = Lab::new("rbt").unwrap();
    let mut command = bench("--rounds 1 --scenario roaming,saturation");
    let mut bench = Process::spawn(&mut command, &lab.folder().join("log")).unwrap();
    let timeout = Duration::from_secs(120);
    lab::wait_until("the overload", timeout, || bench.log().contains("overloading")).unwrap();
    bench.signal(Signal::SIGINT).unwrap();
    assert!(!bench.wait(timeout).unwrap().success());
    let log = bench.log();
    assert!(log.contains("to a port that is up") && !log.contains("Overloaded for"), "{log}");
}

#[test]
fn no_neighbour_is_lost_under_overload() {
    let _turn = MACHINE.lock();
    let report = json_report(&mut bench("--scenario saturation --millis 30"));
    let count = |field: &str| report["saturation"][field].as_u64().unwrap();
    assert!(count("delivered") > 0 && count("neighbors_lost") == 0, "{report:#}");
}

#[test]
fn the_zero_loss_search_finds_a_policer() {
    let _turn = MACHINE.lock();
    let mut lab = Lab::new("rbt").unwrap();
    let [tester, device] = ["tester", "device"].map(|name| lab.host(name).unwrap());
    tester.sysctl("ipv6/conf/default/disable_ipv6", "1").unwrap();
    device.ip("link add switch up type bridge").unwrap();
    for port in ["out", "in"] {
        lab::cable((&tester, port), (&device, port)).unwrap();
        device.ip(&format!("link set {port} master switch")).unwrap();
    }
    let zero_loss = || {
        let mut command = tester.command(BINARY);
        command.args("bench zero-loss --tx out --rx in".split(' '));
        command
    };
    let search = || json_report(zero_loss().args(["--millis", "100", "--max-rate", "400"]));

    let open = search();
    assert!(
        open["limited_by_generator"] == true
            && open["trials"][0]["sent"] == open["trials"][0]["received"],
        "{open}"
    );

    // Each trial gets ten frames through, and hardly any more.
    device.run("nft add table bridge t ; add chain bridge t c { type filter hook forward priority 0 ; }").unwrap();
    device.run("nft add rule bridge t c limit rate over 50/second burst 10 packets drop").unwrap();
    let policed = search();
    let trials = policed["trials"].as_array().unwrap();
    let clean = trials
        .iter()
        .filter(|it| it["sent"] == it["received"])
        .map(|it| it["rate"].as_f64().unwrap());
    assert_eq!(policed["zero_loss_rate"].as_f64(), clean.reduce(f64::max), "{policed}");
    assert!(
        policed["limited_by_generator"] == false
            && policed["zero_loss_rate"].as_f64() <= Some(170.0),
        "{policed}"
    );

    device.ip("link set in nomaster").unwrap();
    assert!(lab::output(&mut zero_loss()).unwrap_err().to_string().contains("check the cables"));
}
