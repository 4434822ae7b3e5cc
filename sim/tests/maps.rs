//! Reading and making maps.

use rbridge_sim::{Link, Map};

fn link(ends: [usize; 2], delivery: [f32; 2]) -> Link {
    Link { ends, delivery, delay: None }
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
    assert_eq!(map.unwrap(), Map { names, links });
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

#[test]
fn an_error_names_its_place_and_cause() {
    let with = |field: &str| format!(r#"{{"links": [{{"source": 1, "target": 2, {field}}}]}}"#);
    let spokes: Vec<String> =
        (1..=513).map(|it| format!(r#"{{"source": "hub", "target": {it}}}"#)).collect();
    let cases = [
        (" \n", "the file is empty"),
        ("{\n\"links\": [,]}", "this is not JSON: expected value at line 2"),
        ("[]", "there is no \"links\" array"),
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
