//! The live map, in a real browser.

use std::fs;

use lab::Signal;
use serde_json::json;
use sim::Map;

use super::browser::Browser;
use crate::support::scripted::{ScriptedNeighbor, id};
use crate::support::*;

const URL: &str = "http://localhost:4660/";
const SETTLED: &str = "$('#map').ariaBusy === 'false'";

fn says(selector: &str, text: &str) -> String {
    format!("$('{selector}').innerText.includes({})", json!(text))
}

#[test]
fn the_page_follows_the_mesh_and_keeps_names_as_text() {
    const NAME: &str = "<img>&lt;\"'";
    let mut net = Net::new("xdp");
    net.config = format!("[http]\n[[port]]\nname = {}", json!(NAME));
    let ([mut one, _five, mut nine], _hub) = net.triangle();
    let (a, b) = (net.station_at(1, &one), net.station_at(2, &nine));
    [&a, &b].into_iter().for_each(|it| it.announce_to(&[&one, &nine]));
    let mut browser = Browser::open(&net, &one.host, URL);
    browser.until(&says("#totals", "3 nodes · 3 links · 2 terminals"));
    browser.until(&says("#ports", NAME));
    assert_eq!(browser.evaluate("document.images.length"), 0);

    let moving = "/^lan\\s+access\\s+up\\s+[\\d.]+ [kM]bit/m.test($('#ports').innerText) \
        && /^lan\\s+bad_source\\s+[1-9]/m.test($('#drops').innerText)";
    lab::wait_until("rates and drops", TIMEOUT * 3, || {
        a.send(&frames::data(b.mac, a.mac, 1000));
        a.send(&frames::data(b.mac, wire::Mac::BROADCAST, 100));
        browser.evaluate(moving) == true
    })
    .unwrap();
    browser.evaluate("$('#neighbors a[href=\"#9\"]').click()");
    browser.until(&says("#chosen", "1 hop, metric 10"));
    browser.until(SETTLED);
    browser.screenshot("triangle");

    nine.stop(Signal::SIGTERM);
    browser.until(&says("#totals", "2 nodes · 1 link · 1 terminal"));
    browser.until(&says("#chosen", "not in the mesh"));
    assert!(browser.errors.is_empty(), "{:?}", browser.errors);
    one.stop(Signal::SIGTERM);
    browser.until(&format!("!$('#alert').hidden && {}", says("#alert", "does not answer")));
    net.config = "[http]".into();
    let _again = net.daemon(&one.host, "--node-id 1 --core to5");
    browser.until(&format!("$('#alert').hidden && !{}", says("#ports", NAME)));
}

#[test]
fn the_page_draws_a_city_in_which_a_node_can_be_found_and_picked() {
    let map = match lab::test_data("topologies/freifunk-aachen.json") {
        Some(path) => Map::parse(&fs::read_to_string(path).unwrap()).unwrap(),
        None => Map::grid(50, 40),
    };
    let mut net = Net::new("xdp");
    let host = net.quiet_host("node");
    let neighbor = ScriptedNeighbor::new(&mut net, &host);
    net.config = "[http]".into();
    let daemon = net.daemon(&host, "--node-id 1 --core core");
    neighbor.send_map(&daemon, &map);

    let mut browser = Browser::open(&net, &host, URL);
    let nodes = map.names.len() + 1;
    browser.until(&says("#totals", &format!("{},{:03} nodes", nodes / 1000, nodes % 1000)));
    browser.until(SETTLED);
    // The map is neither empty nor filled: many tiles have drawn pixels, but most pixels are clear.
    let ink = "const { width, height } = $('#map'), tiles = new Set(); let inked = 0;
        const pixels = $('#map').getContext('2d').getImageData(0, 0, width, height).data;
        for (let at = 0; at < width * height; at++) if (pixels[4 * at + 3] > 128) {
            inked++; tiles.add([at % width * 10 / width | 0, at / width * 10 / height | 0].join());
        }
        tiles.size > 25 && inked < width * height / 3";
    assert_eq!(browser.evaluate(ink), true);
    browser.screenshot("city");

    let far = daemon.show("nodes").into_iter().max_by_key(|row| row["hops"].as_u64()).unwrap();
    browser.enter("#find", &far["node_id"].to_string());
    browser.until(&says("#chosen", &format!("hops, metric {}\n", far["metric"])));
    browser.screenshot("city-path");

    // A node that has been found is in the middle of the map.
    let wanted = id(700).get().to_string();
    browser.enter("#find", &wanted);
    browser.until(&says("#chosen h2", &wanted));
    browser.evaluate("location.hash = ''");
    browser.until("$('#chosen').hidden");
    let middle =
        "const it = $('#map').getBoundingClientRect(); [it.x + it.width / 2, it.y + it.height / 2]";
    let middle @ [x, y]: [f64; 2] = serde_json::from_value(browser.evaluate(middle)).unwrap();
    browser.screenshot("city-close");
    // The node follows a drag, and stays under the pointer during a zoom.
    let moved = [x + 200.0, y - 100.0];
    browser.drag(middle, moved);
    browser.scroll(moved, -300);
    assert_eq!(browser.evaluate("location.hash"), "");
    browser.drag(moved, moved);
    browser.until(&format!("location.hash === '#{wanted}'"));
    assert!(browser.errors.is_empty(), "{:?}", browser.errors);
}
