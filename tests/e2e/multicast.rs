//! Multicast between routed ports, with Linux hosts as listeners and a Linux bridge as the other querier.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use lab::{Host, Sources, Tap};
use serde_json::Value;

use crate::support::*;

on_both_engines!(
    linux_hosts_join_filter_sources_and_leave,
    mldv1_hosts_and_an_mldv1_router,
    only_the_querier_forwards_beside_a_linux_bridge,
    routers_are_chained_by_their_upstream_ports,
);

const GROUP: &str = "ff05::1234";
const SSM_GROUP: &str = "ff3e::8000:1";
const FAST_MLD: &str = "mld = { query_interval = 2, query_response_interval = \"500ms\", last_listener_query_interval = \"200ms\" }";

/// A router with a source on `p1`, which has no MLD, and a host on each of `p2` and `p3`.
fn site(net: &mut Net, mld: &str) -> (Daemon, [Station; 3]) {
    let router = net.host("router");
    let hosts = [1, 2, 3].map(|number| net.static_lan(number, (&router, &format!("p{number}"))));
    net.config = [routed_port("p1", ""), routed_port("p2", mld), routed_port("p3", mld)].concat();
    let router = net.daemon(&router, "");
    until("MLD to start", || router.show("queriers").len() == 2);
    (router, hosts)
}

fn linux_hosts_join_filter_sources_and_leave(engine: &'static str) {
    let mut net = Net::new(engine);
    let (router, [source, a, b]) = &site(&mut net, "mld = {}");
    source.host.ip("address add fd00:1::3/64 dev eth0 nodad").unwrap();
    let [first, second] =
        ["fd00:1::2", "fd00:1::3"].map(|address| source.sender(ip(address), GROUP));
    let on = |at_a, at_b| [(&a.tap, at_a), (&b.tap, at_b)];
    first.reaches(&on(false, false));

    let member = a.join(GROUP, ANY);
    first.reaches(&on(true, false));
    first.is_received_by(&member);
    let filtered = b.join(GROUP, Sources::AllBut(&[second.address]));
    first.reaches(&on(true, true));
    second.reaches(&on(true, false));
    let row = router.group_on("p3", GROUP);
    assert!(row["mode"] == "exclude" && row["sources"][0] == "fd00:1::3", "{row}");
    assert_eq!(row["version"], 2);

    // The group's timer shows the last listener query time of 2 s, however slow the machine is.
    drop((member, filtered));
    until("the leave to be heard", || {
        router.group_on("p2", GROUP)["expires_s"].as_u64() <= Some(2)
    });
    first.reaches(&on(false, false));

    let [first, second] = [first, second].map(|it| source.sender(it.address.into(), SSM_GROUP));
    let _refused = a.join(SSM_GROUP, ANY);
    let channel = b.join(SSM_GROUP, Sources::Only(&[second.address]));
    second.reaches(&on(false, true));
    first.reaches(&on(false, false));
    assert!(router.total("drop_group_refused") > 0 && router.logged("SSM range"));

    if engine == "xdp" && kernel_reports_xdp_features() {
        b.set_gro(true);
        until("XDP to serve the port", || router.port("p3")["tx_way"] == "redirect");
        let before = router.count("multicast", "af_xdp");
        second.is_received_by(&channel);
        assert!(router.count("multicast", "xdp") > 0);
        assert_eq!(router.count("multicast", "af_xdp"), before);
    }
    drop(channel);
    second.reaches(&on(false, false));
}

fn mldv1_hosts_and_an_mldv1_router(engine: &'static str) {
    for (mld, forced) in [("mld = {}", true), ("mld = { version = 1 }", false)] {
        let mut net = Net::new(engine);
        let (router, [source, a, b]) = &site(&mut net, mld);
        a.host.sysctl("ipv6/conf/eth0/force_mld_version", if forced { "1" } else { "0" }).unwrap();
        let sender = source.sender(ip("fd00:1::2"), GROUP);
        let member = a.join(GROUP, ANY);
        sender.reaches(&[(&a.tap, true), (&b.tap, false)]);
        assert_eq!(router.group_on("p2", GROUP)["version"], 1);
        let left = Instant::now();
        drop(member);
        sender.reaches(&[(&a.tap, false), (&b.tap, false)]);
        assert!(left.elapsed() >= Duration::from_secs(2), "no wait for other listeners");
    }
}

fn only_the_querier_forwards_beside_a_linux_bridge(engine: &'static str) {
    let mut net = Net::new(engine);
    let [router, listener] = ["router", "listener"].map(|name| net.host(name));
    let source = net.static_lan(1, (&router, "p1"));
    let lan = net.hub("lan", &[(&router, "p2"), (&listener, "eth0")]);
    let set_address = |host: &Host, port: &str, address: &str| {
        host.ip(&format!("-6 address flush dev {port}")).unwrap();
        host.ip(&format!("address add {address}/64 dev {port} nodad")).unwrap();
    };
    set_address(&router, "p2", "fe80::5");
    let listener = Station::on(listener, 2);
    let from_router = lan.tap(0);
    net.config = [routed_port("p1", ""), routed_port("p2", FAST_MLD)].concat();
    let router = net.daemon(&router, "");
    let sender = source.sender(ip("fd00:1::2"), GROUP);
    let _member = listener.join(GROUP, ANY);
    sender.reaches(&[(&from_router, true)]);

    let start_querier = |address: &str| {
        lan.0.ip("link set hub type bridge mcast_querier 0 mcast_snooping 0").unwrap();
        lan.0.ip("link set hub addrgenmode none").unwrap();
        lan.0.sysctl("ipv6/conf/hub/disable_ipv6", "0").unwrap();
        set_address(&lan.0, "hub", address);
        let timers = "mcast_query_interval 100 mcast_startup_query_interval 100 mcast_query_response_interval 50 mcast_querier_interval 300";
        lan.0
            .ip(&format!("link set hub type bridge mcast_snooping 1 mcast_mld_version 2 {timers}"))
            .unwrap();
        // Otherwise the bridge would send no reports to a router that has stopped querying.
        lan.0.ip("link set p0 type bridge_slave mcast_router 2").unwrap();
        lan.0.ip("link set hub type bridge mcast_querier 1").unwrap();
    };
    let querier = || router.row("queriers", "port", "p2");
    start_querier("fe80::1");
    until("the bridge to win", || querier()["querier"] == "fe80::1");
    assert_eq!(querier()["is_self"], false);
    assert_eq!(querier()["query_interval_s"], Value::from(1.0));
    sender.reaches(&[(&from_router, false)]);
    assert!(router.group_on("p2", GROUP).is_object());

    // With a higher address the bridge loses, and falls silent.
    start_querier("fe80::9");
    until("the router to take over", || querier()["is_self"] == true);
    sender.reaches(&[(&from_router, true)]);
    let tap = Tap::open(&listener.host, "eth0").unwrap();
    let queriers = || {
        let frame = tap.receive(TIMEOUT, |frame| is_mld(frame) && frame[62] == 130).unwrap();
        Ipv6Addr::from(<[u8; 16]>::try_from(&frame[22..38]).unwrap()).to_string()
    };
    until("the bridge to fall silent", || [queriers(), queriers()] == ["fe80::5"; 2]);
}

fn routers_are_chained_by_their_upstream_ports(engine: &'static str) {
    let mut net = Net::new(engine);
    let [parent, child] = ["parent", "child"].map(|name| net.host(name));
    let link = net.hub("link", &[(&parent, "down0"), (&child, "up0")]);
    parent.ip("address add fd00:9::1/64 dev down0 nodad").unwrap();
    child.ip("address add fd00:9::2/64 dev up0 nodad").unwrap();
    let (top, bottom) = (net.static_lan(1, (&parent, "p1")), net.static_lan(2, (&child, "p2")));
    let route = "[[route]]\nprefix = \"fd00:2::/64\"\nvia = \"fd00:9::2\"\n";
    net.config =
        [&routed_port("p1", "mld = { boundary = 5 }"), &routed_port("down0", FAST_MLD), route]
            .concat();
    let parent = net.daemon(&parent, "");
    net.config =
        [routed_port("up0", "mld = { upstream = true }"), routed_port("p2", FAST_MLD)].concat();
    let _child = net.daemon(&child, "");
    let between: Tap = link.tap(0);

    let sender = top.sender(ip("fd00:1::2"), SSM_GROUP);
    sender.reaches(&[(&between, false), (&bottom.tap, false)]);
    let member = bottom.join(SSM_GROUP, Sources::Only(&[sender.address]));
    sender.reaches(&[(&between, true), (&bottom.tap, true)]);
    sender.is_received_by(&member);
    drop(member);
    sender.reaches(&[(&between, false), (&bottom.tap, false)]);

    // Streams also flow upstream, but site-local groups stop at the scope boundary.
    let _members = ["ff0e::1", GROUP].map(|group| top.join(group, ANY));
    bottom.sender(ip("fd00:2::2"), "ff0e::1").reaches(&[(&top.tap, true)]);
    bottom.sender(ip("fd00:2::2"), GROUP).reaches(&[(&link.tap(1), true), (&top.tap, false)]);

    // The router's own kernel may listen too.
    let own = lab::join(&parent.host, "down0", "[ff0e::1]:5000".parse().unwrap(), ANY).unwrap();
    let sender = bottom.sender(ip("fd00:2::2"), "ff0e::1");
    sender.is_received_by(&own);
    sender.reaches(&[(&top.tap, true)]);
}
