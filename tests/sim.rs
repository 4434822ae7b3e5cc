//! `rbridge sim`, as a user runs it.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

fn sim(arguments: &str) -> anyhow::Result<String> {
    let binary = env!("CARGO_BIN_EXE_rbridge");
    lab::output(Command::new(binary).arg("sim").args(arguments.split_whitespace()))
}

fn report(arguments: &str) -> Value {
    serde_json::from_str(&sim(&format!("{arguments} --json")).unwrap()).unwrap()
}

fn file(name: &str, contents: impl AsRef<[u8]>) -> String {
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::write(&path, contents).unwrap();
    path.display().to_string()
}

#[test]
fn a_map_saved_on_windows_is_simulated_and_reported() {
    let text = "\u{feff}{\"links\": [{\"source\": 1, \"target\": 2},\r\n{\"source\": \"2\", \"target\": 3}]}";
    let map =
        file("windows.json", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let report = report(&format!("--topology {map} --terminals 30"));
    let fields = ["nodes", "links", "terminals", "unreachable_pairs", "lost_terminals"];
    assert_eq!(fields.map(|field| report[field].as_u64().unwrap()), [3, 2, 30, 0, 0]);
    assert!(report["converged_s"].as_f64().unwrap() < 15.0);
    assert!(report["idle_bytes_per_link_per_s"].as_f64().unwrap() < 100.0);
    assert_eq!(report["rest"]["whole_cycle"], true);
}

#[test]
fn a_link_of_quality_zero_is_dead_unless_loss_is_given() {
    let map = file("dead.json", r#"{"links": [{"source": 1, "target": 2, "source_tq": 0}]}"#);
    let islands =
        |flags: &str| report(&format!("--topology {map} --rest 0 {flags}"))["islands"].clone();
    assert_eq!([islands(""), islands("--loss 0%")], [2, 1]);
}

#[test]
fn a_rate_from_the_flag_or_the_map_delays_frames() {
    let map = file("rate.json", r#"[{"source": 1, "target": 2, "rate_mbps": 0.1}]"#);
    let discovery = |flags: &str| {
        report(&format!("--protocol loadng --pings 1 {flags}"))["discovery_ms"]["max"].as_u64()
    };
    let slow = discovery("--grid 2x1 --rate 100kbit");
    assert!(slow > discovery("--grid 2x1"));
    assert_eq!(discovery(&format!("--topology {map} --rate 1000")), slow);
}

#[test]
fn a_cost_that_cannot_be_used_is_reported() {
    let map = file("cost.json", r#"[{"source": 1, "target": 2, "cost": 0}]"#);
    let mut command = Command::new(env!("CARGO_BIN_EXE_rbridge"));
    let output = command.args(["sim", "--rest", "0", "--topology", &map]).output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && errors.contains("links[0]: \"cost\" is 0"), "{errors}");
}

#[test]
fn a_busy_run_prints_text_and_draws_a_chart() {
    let chart = file("chart.svg", "");
    let flags = "--random 12 --buses 3 --dwell 5 --faults 12 --roams 60 --duration 10 --rest 5";
    let text = sim(&format!("{flags} --svg {chart}")).unwrap();
    for expected in
        ["15 nodes (3 on buses)", "to or from a bus arrived", "at rest", "no lost terminal"]
    {
        assert!(text.contains(expected), "{text}");
    }
    let svg = std::fs::read_to_string(chart).unwrap();
    assert!(svg.matches("<polyline").count() == 2 && !svg.contains("NaN"), "{svg}");
}

#[test]
fn loadng_on_two_nodes_costs_one_of_each_message() {
    let report = report("--protocol loadng --grid 2x1 --pings 1 --delay 5ms");
    assert_eq!(report["discovery_ms"]["max"], 10);
    let kinds = ["rreq", "rrep", "rrep_ack", "rerr"];
    assert_eq!(
        kinds.map(|kind| report["per_search"][kind].as_f64().unwrap()),
        [1.0, 1.0, 1.0, 0.0]
    );
}

#[test]
fn loadng_answers_every_first_ping_at_200_nodes_and_then_is_silent() {
    let flags = "--protocol loadng --random 200 --pings 30";
    let report = report(flags);
    let number = |field: &str| report.pointer(field).and_then(Value::as_f64).unwrap();
    assert_eq!(["/nodes", "/answered", "/idle_bytes"].map(number), [200.0, 30.0, 0.0]);
    assert_eq!(number("/found"), number("/searches"));
    // No route discovery needed a second try, and each RREQ flood reached most routers.
    assert!((20.0..2000.0).contains(&number("/discovery_ms/max")));
    assert!((150.0..400.0).contains(&number("/per_search/rreq")));
    assert!((1.0..1.3).contains(&(number("/mean_hops") / number("/mean_shortest_hops"))));
    assert_eq!(self::report(flags), report);
}

#[test]
fn loadng_finds_its_way_around_a_one_way_link() {
    let links = r#"{"source": 1, "target": 2}, {"source": 2, "target": 3}, {"source": 1, "target": 3, "target_tq": 0}"#;
    let map = file("one-way.json", format!(r#"{{"links": [{links}]}}"#));
    let text = sim(&format!("--protocol loadng --topology {map} --pings 20")).unwrap();
    assert!(text.contains("20 of 20 answered") && text.contains("0 B in 120 s"), "{text}");
}

#[test]
fn mistakes_are_explained() {
    let bad = file("bad.json", r#"{"links": [{"source": 1}]}"#);
    let cases = [
        ("", "--topology <FILE>|--grid <WxH>|--random <N>"),
        ("--grid 2x2 --random 5", "cannot be used with"),
        ("--grid 2x2 --pings 5", "--pings needs --protocol loadng"),
        ("--grid 2x2 --protocol loadng --faults 1", "need --protocol wmrp"),
        ("--grid 2x2 --protocol loadng --loss 1", "no link delivers anything both ways"),
        ("--grid 1x1", "a grid is written like 10x5"),
        ("--grid 2x2 --loss 5", "a share is from 0 to 1"),
        ("--grid 2x2 --rate fast", "a rate is written like 54mbit"),
        ("--grid 2x2 --buses 1 --travel 30", "--travel must be shorter than --dwell"),
        ("--grid 2x2 --svg /nonexistent/chart.svg", "cannot write /nonexistent/chart.svg"),
        ("--grid 200x100 --buses 20000 --terminals 65536", "GB is available"),
        ("--topology /nonexistent.json", "cannot read /nonexistent.json"),
        (&format!("--topology {bad}"), "bad.json: links[0]: there is no \"target\""),
    ];
    for (arguments, expected) in cases {
        let error = sim(arguments).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
