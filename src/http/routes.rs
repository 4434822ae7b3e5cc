//! The response for each URL path.

use serde_json::{Value, json};

use super::exchange::Response;
use super::metrics;
use super::snapshot::{Cache, Snapshot};

const PAGE: &str = concat!(
    include_str!("page/index.html"),
    "<style>\n",
    include_str!("page/style.css"),
    "</style>\n<script type=\"module\">\n",
    include_str!("page/layout.js"),
    include_str!("page/map.js"),
    include_str!("page/main.js"),
    "</script>\n",
);

pub fn get(path: &str, cache: &Cache) -> Response {
    let (content_type, render): (_, fn(&Snapshot) -> String) = match path {
        "/" => return Response::ok("text/html; charset=utf-8", PAGE.into()),
        "/metrics" => ("text/plain; version=0.0.4; charset=utf-8", metrics::render),
        "/page.json" => ("application/json", page_data),
        _ => return Response::error("404 Not Found", "there is the map at /, and /metrics"),
    };
    match cache.get() {
        Ok(snapshot) => Response::ok(content_type, render(&snapshot)),
        Err(error) => Response::error("503 Service Unavailable", &format!("{error:#}")),
    }
}

/// The body of `/page.json`, which only the map's page reads.
fn page_data(it: &Snapshot) -> String {
    let links = it.graph.links.iter().map(|link| json!([link.source, link.target, link.cost]));
    let counters = it.counters.iter().map(|row| (&row.port, &row.counter, row.total()));
    let ports = it.ports.iter().map(
        |it| json!({ "port": it.port, "role": it.role, "state": it.state, "notes": it.notes }),
    );
    let neighbors = it.neighbors.iter().map(|it| {
        json!({
            "node_id": it.node_id, "port": it.port, "mac": it.mac, "state": it.state,
            "cost": it.cost, "loss_percent": it.loss_percent, "rtt_ms": it.rtt_ms,
        })
    });
    let data = json!({
        "seconds": it.age_of_listener.as_secs_f64(),
        "node_id": it.graph.own,
        "id_conflict": it.id_conflict,
        "ports": ports.collect::<Value>(),
        "neighbors": neighbors.collect::<Value>(),
        "counters": counters.filter(|(.., total)| *total > 0).collect::<Vec<_>>(),
        "links": links.collect::<Value>(),
        "terminals": it.terminals,
        "routes": it.fib.routes,
    });
    data.to_string()
}
