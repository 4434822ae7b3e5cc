//! Every parser of text. Each is given the whole input.

use rbridge::fuzzing;
use sim::Map;

/// The examples in these pages are seeds.
const PAGES: [&str; 8] = [
    include_str!("../../docs/configuration.md"),
    include_str!("../../docs/loadng.md"),
    include_str!("../../docs/monitoring.md"),
    include_str!("../../docs/multicast.md"),
    include_str!("../../docs/operation.md"),
    include_str!("../../docs/ospf.md"),
    include_str!("../../docs/ripng.md"),
    include_str!("../../docs/routing.md"),
];

const CONFIGURATIONS: [&str; 4] = [
    r#"node_id = 9
control.group = "adm"
restart.grace = "5s"
dataplane = { engine = "af-xdp", cpus = [0], busy_poll = "50ms", zero_copy = false }
mesh = { ageing = 2.5, max_terminals = 9, flood = "all", flood_rate = 9, mld.fast_leave = true }
port = [{ name = "eth*", cost = 9, max_bindings = 9, trusted = true }, { name = "wlan[0-3]" }]"#,
    r#"routing = { max_routes = 9, icmp_rate = 9, reachable_time = 9 }
route = [{ prefix = "fd00::/8", type = "blackhole", preference = 9, metric = 9 }]
[[port]]
name = "eth0"
role = "routed"
ra = { interval = 10, lifetime = 30, prefixes = ["fd00::/64"], valid_lifetime = "9h", mtu = 1280 }
[port.mld]
version = 2
robustness = 3
query_interval = "1m"
ssm_range = ["ff3e::/32"]
static_joins = ["ff05::1", { group = "ff3e::1", sources = ["fd00::1"] }]"#,
    r#"[[port]]
name = "eth0"
role = "routed"
ospf = { area = 1, hello_interval = 1, dead_interval = 4, priority = 0, instance_id = 9 }
ripng = { split_horizon = "simple", targets = ["fe80::2"] }
[ospf]
max_lsas = 9999
lsa_interval = 1
virtual_link = [{ area = 1, router_id = "0.0.0.2" }]
[ripng]
update_interval = 5
timeout = 30
garbage_time = 20
packet_gap = "1ms""#,
    r#"port = [{ name = "wlan0", role = "routed", loadng = { cost = 9 } }]
[loadng]
prefixes = ["fd00::/16"]
metric = "additive"
message_types = [1, 2, 3, 4]
net_traversal_time = 2
rreq_retries = 3
hold_time = "1m""#,
];

const REQUESTS: [&str; 9] = [
    r#"{"Show":["Ospf","routes"]}"#,
    r#"{"Discover":"fd00::1"}"#,
    r#"{"Watch":{"Trace":{"port":"eth0","mac":"02:00:00:00:00:01","address":"10.0.0.1","node":9}}}"#,
    r#"{"Watch":{"Monitor":["debug",["ospf"]]}}"#,
    r#"{"AddRoute":{"prefix":"fd00::/8","via":"fe80::1","port":"eth0","metric":9}}"#,
    r#"{"DeleteRoutes":["::/0"]}"#,
    r#"{"GetRoute":"fd00::1"}"#,
    r#"{"Ping":{"node":9,"ttl":1,"flow":0}}"#,
    r#"{"LoadRoutes":{"prefixes":["fd00::/8"],"route":{"prefix":"::/0","type":"blackhole"},"mirror":true}}"#,
];

const OTHERS: [&str; 5] = [
    "# table\r\nFD00:2::1/32\t64500\n\"fd00:1::/32\",\"x\"\n,,\nfd00:3::/48|7#a\n; b\n::/0",
    "\u{feff}# keys\nold\nnew",
    "GET /metrics?x HTTP/1.1\r\nHost: [::1]:4660\r\n\r\n",
    r#"{"nodes":[{"id":7.0}],"links":[{"source":7,"target":"b","source_tq":0.5,"delay_ms":3}]}"#,
    r#"{"collection":[{"type":"NetworkGraph","metric":"ETX",
"nodes":[{"id":"a","local_addresses":["c"]}],
"links":[{"source":"c","target":"b","cost":2,"properties":{"link_quality":"0.9"}}]}]}"#,
];

pub fn run(bytes: &[u8]) {
    fuzzing::configuration(bytes);
    fuzzing::key_file(bytes);
    fuzzing::route_file(bytes);
    fuzzing::socket_request(bytes);
    fuzzing::http_request(bytes);
    let Some(map) = fuzzing::text_file(bytes).and_then(|text| Map::parse(&text).ok()) else {
        return;
    };
    for link @ sim::Link { ends: [a, b], delivery, .. } in map.links {
        assert!(a != b && a.max(b) < map.names.len(), "{link:?}");
        assert!(delivery.iter().all(|share| (0.0..=1.0).contains(share)), "{link:?}");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let blocks = PAGES.iter().flat_map(|page| page.split("```toml\n").skip(1));
    let examples = blocks.filter_map(|block| block.split("```").next());
    examples.chain(CONFIGURATIONS).chain(REQUESTS).chain(OTHERS).map(Vec::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_are_valid() {
        for text in CONFIGURATIONS {
            assert!(fuzzing::configuration(text.as_bytes()), "{text}");
        }
        for text in REQUESTS {
            assert!(fuzzing::socket_request(text.as_bytes()), "{text}");
        }
    }
}
