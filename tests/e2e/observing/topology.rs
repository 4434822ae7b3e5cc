//! `rbridge show topology`.

use std::fs;
use std::process::Command;

use lab::Signal;
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn the_topology_is_a_table_a_drawing_and_a_map_for_the_simulator() {
    let mut net = Net::new("xdp");
    let [one, two, _three] = net.line(&[1600, 1600]);
    let nine = net.quiet_host("n9");
    lab::cable((&one.host, "west"), (&nine, "east")).unwrap();
    net.config = "port = [{ name = 'east', role = 'core', cost = 25 }]".into();
    let _nine = net.daemon(&nine, "--node-id 9");
    let expected = [(1, 2, 10), (1, 9, 25), (2, 3, 10)]
        .map(|(a, b, cost)| json!({ "source": a, "target": b, "cost": cost }));
    until("every link", || two.show("topology") == expected);
    let table = two.ask("show topology").unwrap();
    assert!(table.starts_with("SOURCE  TARGET  COST\n     1       2    10\n"), "{table}");

    let save = |format: &str| {
        let text = two.ask(&format!("show topology --format {format}")).unwrap();
        net.write(format, text)
    };
    let drawing = lab::output(Command::new("dot").arg("-Tplain").arg(save("Dot"))).unwrap();
    let drawn = |start: &str| drawing.lines().filter(|it| it.starts_with(start)).count();
    assert_eq!((drawn("node"), drawn("edge"), drawn("edge 1 9")), (4, 3, 1), "{drawing}");

    let path = save("netjson");
    let text = fs::read_to_string(&path).unwrap();
    let graph: Value = serde_json::from_str(&text).unwrap();
    assert_eq!((&graph["type"], &graph["router_id"]), (&json!("NetworkGraph"), &json!("2")));
    assert_eq!(graph["links"][1], json!({ "source": "1", "target": "9", "cost": 25 }));
    let map = sim::Map::parse(&text).unwrap();
    let ends = map.links.iter().map(|link| link.ends.map(|end| map.names[end].as_str()));
    assert_eq!(ends.collect::<Vec<[&str; 2]>>(), [["1", "2"], ["1", "9"], ["2", "3"]]);
    two.ask(&format!("sim --rest 0 --topology {}", path.display())).unwrap();

    let error = two.error("show nodes --format dot");
    assert!(error.contains("only `show topology`"), "{error}");
}

#[test]
fn a_lost_part_of_the_mesh_leaves_the_topology() {
    let mut net = Net::new("xdp");
    let [one, mut two, _three, _four] = net.line(&[1600; 3]);
    assert_eq!(one.show("topology").len(), 3);
    two.stop(Signal::SIGTERM);
    until("the links to go", || one.show("topology").is_empty());
    let graph = one.ask("show topology --format netjson").unwrap();
    assert_eq!(serde_json::from_str::<Value>(&graph).unwrap()["nodes"], json!([{ "id": "1" }]));
}
