//! Reading and making maps.

use rbridge_sim::{Link, Map};

fn link(ends: [usize; 2], delivery: [f32; 2]) -> Link {
    Link { delivery, ..Link::clean(ends[0], ends[1]) }
}

#[test]
fn a_meshnet_lab_file_is_read_with_its_quirks() {
    let map = Map::parse(
        r#"{"nodes": [{"id": 0}, {"id": "1"}, {"id": 2}, {"id": "alone"}], "links": [
            {"source": 0, "target": 1, "source_tq": 0.5, "target_tq": "0.25"},
            {"source": "1", "target": 2.0, "source_tq": 0, "target_tq": null},
            {"source": "ic-0", "target": "2", "delay_ms": 12},
            {"source": 2, "target": 2}]}"#,
    );
    let links = vec![
        link([0, 1], [0.5, 0.25]),
        link([1, 2], [0.0, 1.0]),
        Link { delay: Some(12), ..Link::clean(4, 2) },
    ];
    let names = ["0", "1", "2", "alone", "ic-0"].map(String::from).into();
    assert_eq!(map.unwrap(), Map { names, links, warnings: Vec::new() });
}

#[test]
fn netjson_has_aliases_costs_and_links_listed_from_both_ends() {
    let graph = r#"{"type": "NetworkGraph", "protocol": "OLSR", "metric": "ETX",
        "nodes": [{"id": "10.0.0.1", "local_addresses": ["10.1.0.1"]}, {"id": "10.0.0.2"}, {"id": "c"}],
        "links": [{"source": "10.0.0.2", "target": "10.1.0.1", "cost": 16},
            {"source": "10.0.0.1", "target": "10.0.0.2", "cost": 4},
            {"source": "c", "target": "10.0.0.2", "cost": 9,
             "properties": {"link_quality": 0.9, "neighbor_link_quality": 0.8}}]}"#;
    let map = Map::parse(graph).unwrap();
    assert_eq!(map.links, [link([0, 1], [0.5; 2]), link([2, 1], [0.8, 0.9])]);
    let collection = format!(r#"{{"type": "NetworkCollection", "collection": [{graph}]}}"#);
    assert_eq!(Map::parse(&collection).unwrap(), map);
    let other_metric = Map::parse(&graph.replace("ETX", "hops")).unwrap();
    assert_eq!(other_metric.links[0].delivery, [1.0; 2]);
}

/// A line of links, each with these further fields.
fn line(fields: &[&str]) -> Map {
    let links = fields.iter().enumerate();
    let links = links.map(|(at, it)| format!(r#"{{"source": {at}, "target": {}, {it}}}"#, at + 1));
    Map::parse(&format!("[{}]", links.collect::<Vec<_>>().join(","))).unwrap()
}

fn costs(map: &Map) -> Vec<Option<u16>> {
    map.links.iter().map(|link| link.cost).collect()
}

#[test]
fn a_rate_has_several_names_and_units() {
    let mut map = line(&[
        r#""rate_mbps": 0.5"#,
        r#""properties": {"bandwidth_mbit": "54"}"#,
        r#""rate": "1 Gbit/s""#,
        r#""rate": "64kbit""#,
        r#""rate_mbps": null"#,
    ]);
    map.set_default_rate(7);
    let rates: Vec<_> = map.links.iter().map(|link| link.rate_kbps.unwrap()).collect();
    assert_eq!((rates, map.warnings), (vec![500, 54_000, 1_000_000, 64, 7], vec![]));
}

#[test]
fn costs_are_taken_as_they_are_if_a_port_could_have_them_and_are_otherwise_scaled() {
    let whole = line(&[r#""cost": 1"#, r#""cost": "65535""#, r#""cost": 25.0"#, r#""other": 1"#]);
    assert_eq!(costs(&whole), [Some(1), Some(65_535), Some(25), None]);
    assert!(whole.warnings.is_empty());
    let scaled = line(&[r#""cost": 0.5"#, r#""cost": 1.25"#, r#""cost": 1e7"#]);
    assert_eq!(costs(&scaled), [Some(10), Some(25), Some(65_535)]);
    assert!(scaled.warnings[0].contains("0.5 becomes 10"), "{:?}", scaled.warnings);
    let twice = r#""links": [{"source": 1, "target": 2, "cost": 9}, {"source": 2, "target": 1, "cost": 4}]"#;
    let with_metric = |name| Map::parse(&format!(r#"{{"metric": "{name}", {twice}}}"#)).unwrap();
    assert_eq!([costs(&with_metric("cost")), costs(&with_metric("etx"))], [[Some(4)], [None]]);
}

#[test]
fn a_map_with_a_useless_rate_or_cost_opens_with_a_warning() {
    for (field, expected) in [
        (r#""rate_mbps": 0"#, "links[0]: \"rate_mbps\" is 0, but a rate is"),
        (r#""bandwidth_mbit": "5,5""#, "\"bandwidth_mbit\" is \"5,5\", but a rate is"),
        (r#""rate": 54000"#, "\"rate\" is 54000, with no unit"),
        (r#""rate": "8mbps""#, "\"rate\" is \"8mbps\", but a rate is"),
        (r#""cost": -1"#, "\"cost\" is -1, not a number above 0"),
        (r#""cost": "INFINITE""#, "\"cost\" is \"INFINITE\", not a number"),
    ] {
        let map = line(&[field]);
        assert_eq!(map.links, [Link::clean(0, 1)]);
        assert!(map.warnings[0].contains(expected), "{:?}", map.warnings);
    }
}

#[test]
fn an_error_names_its_place_and_cause() {
    let with = |field: &str| format!(r#"{{"links": [{{"source": 1, "target": 2, {field}}}]}}"#);
    let spokes: Vec<String> =
        (1..=513).map(|it| format!(r#"{{"source": "hub", "target": {it}}}"#)).collect();
    let cases = [
        (" \n", "the file is empty"),
        ("{\n\"links\": [,]}", "this is not JSON: expected value at line 2"),
        ("{}", "there is no \"links\" array"),
        ("[]", "there is no link between two nodes"),
        (r#"{"links": []}"#, "there is no link between two nodes"),
        (r#"{"nodes": [{"name": 1}], "links": []}"#, "nodes[0]: there is no \"id\""),
        (r#"{"links": [{"source": 1, "target": [2]}]}"#, "links[0]: \"target\" is [2], not a name"),
        (r#"{"collection": []}"#, "the collection has 0 NetworkGraphs"),
        (&with(r#""source_tq": 255"#), "links[0]: \"source_tq\" is 255, not from 0 to 1"),
        (&with(r#""target_tq": "0,5""#), "\"target_tq\" is \"0,5\", not a number"),
        (&with(r#""delay_ms": "NaN""#), "\"delay_ms\" is NaN, not from 0 to 1000"),
        (&format!(r#"{{"links": [{}]}}"#, spokes.join(",")), "node hub has 513 links"),
    ];
    for (text, expected) in cases {
        let error = format!("{:#}", Map::parse(text).unwrap_err());
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn the_freifunk_maps_have_their_published_sizes() {
    for (city, size) in [("aachen", (1972, 5164)), ("bremen", (834, 1512)), ("leipzig", (210, 413))]
    {
        let Some(path) = lab::test_data(format!("topologies/freifunk-{city}.json")) else { return };
        let map = Map::parse(&std::fs::read_to_string(path).unwrap()).unwrap();
        assert_eq!((map.names.len(), map.links.len()), size);
    }
}

#[test]
fn generated_maps_are_connected() {
    assert_eq!(Map::grid(10, 5).links.len(), 9 * 5 + 10 * 4);
    for map in (0..10).map(|seed| Map::random(200, seed)).chain([Map::grid(1, 7)]) {
        let mut reached = vec![0];
        while let Some(link) = map
            .links
            .iter()
            .find(|it| reached.contains(&it.ends[0]) != reached.contains(&it.ends[1]))
        {
            reached.push(link.ends[usize::from(reached.contains(&link.ends[0]))]);
        }
        assert_eq!(reached.len(), map.names.len());
    }
}
