//! Compiles the XDP, tc and tracepoint programs, with their constants taken from the Rust definitions.

use std::fs;
use std::mem::offset_of;

use fib::layout::{
    self, AdjacencySlot, Fixed, GroupSlot, NextHopSlot, PathMtus, PortSlot, Routing, StreamSlot,
    TerminalSlot, Trunks,
};
use fib::{Counter, Counters, DropReason, PortFlags, Stage};
use wire::qos::TrafficClass;
use wire::wmrp::Kind;
use wire::{NodeId, Vlan, tunnel};

mod clang;
#[path = "src/limits.rs"]
mod limits;
#[path = "src/report.rs"]
mod report;

fn main() {
    for (name, text) in [("constants.h", constants()), ("layout_checks.h", layout_checks())] {
        fs::write(clang::out_dir().join(name), text).expect("OUT_DIR is writable");
    }
    clang::compile("xdp/main.c", "rbridge.o");
    clang::compile("xdp/tc.c", "tc.o");
    clang::compile("xdp/refusals.c", "refusals.o");
}

macro_rules! named {
    ($prefix:literal, $scope:ident: $($name:ident),*) => {
        [$((format!("{}{}", $prefix, stringify!($name)), $scope::$name)),*]
    };
}

fn constants() -> String {
    let mut values: Vec<(String, u64)> = vec![
        ("LOCATION_LOCAL".into(), layout::LOCATION_LOCAL.into()),
        ("TRIE_POINTER".into(), layout::TRIE_POINTER.into()),
        ("TRIE_GUARD".into(), layout::TRIE_GUARD.into()),
        ("MAX_NODE_ID".into(), NodeId::MAX.into()),
        ("INITIAL_TTL".into(), tunnel::INITIAL_TTL.into()),
        ("TUNNEL_OVERHEAD".into(), tunnel::OVERHEAD as u64),
        ("TREE_LABEL".into(), tunnel::TREE_LABEL.into()),
        ("PING_CHANNEL".into(), tunnel::PING_CHANNEL.into()),
        ("WMRP_PROBE".into(), Kind::PROBE.0.into()),
        ("WMRP_ECHO".into(), Kind::ECHO.0.into()),
        ("RESERVED_VLAN".into(), Vlan::RESERVED.get().into()),
        ("CLASS_HIGHEST_UNTRUSTED".into(), TrafficClass::HIGHEST_UNTRUSTED.get().into()),
        ("CLASS_NETWORK_CONTROL".into(), TrafficClass::NETWORK_CONTROL.get().into()),
        ("FIRST_PRIORITY".into(), TrafficClass::FIRST_PRIORITY.into()),
        ("USER_PRIORITIES".into(), u64::from_le_bytes(TrafficClass::USER_PRIORITIES)),
        ("COUNTER_SLOTS".into(), Counters::SLOTS as u64),
    ];
    let sizes =
        named!("", layout: MAX_PORTS, MAX_NEXT_HOPS, LABELS, VLAN_IDS, IFINDEX_BUCKETS, TERMINAL_WINDOW,
            MAX_PATH_SETS, NEXT_HOP_BITS, NODE_ID_BITS, NEIGHBOR_BUCKETS, NEIGHBOR_WINDOW, NEIGHBOR_KEY_BITS,
            STREAM_BUCKETS, STREAM_WINDOW, CHANNEL_BUCKETS, LANES,
            MAX_GROUPS, MAX_ADJACENCIES, MAX_PATHS, LOCAL_FILTER_WORDS, TRIE_LINE_WORDS,
            TRIE_FIRST_LINES, NODE_PART, NODE_ENTRIES, GUARD_MASK, GUARD_HIT, GUARD_MISS, GUARD_LEN)
        .into_iter()
        .chain(named!("", limits: MAX_QUEUES, MAX_XSK_FRAME))
        .chain(Stage::ALL.iter().map(|it| (format!("STAGE_{}", it.name()), it.number().into())))
        .chain(Counter::ALL.iter().map(|it| (format!("COUNT_{}", it.name()), it.slot())))
        .chain(DropReason::ALL.iter().map(|it| (format!("DROP_{}", it.name()), it.slot())));
    values.extend(sizes.map(|(name, value)| (name, value as u64)));
    values.extend(named!("", layout: ADJACENCY_BLACKHOLE, ADJACENCY_LOCAL, ADJACENCY_ON_LINK,
        ADJACENCY_NEIGHBOR, STREAM_IN_USE, ROUTED_DOMAIN, HASH_MULTIPLIER, TERMINAL_IN_USE));
    let flags = named!("PORT_", PortFlags:
        CORE, ACCESS, ROUTED, UP, VIRTUAL, SHORTCUTS, REDIRECT, REDIRECT_LARGE, OFFLOADED,
        ECHO, GUARDED, UNTRUSTED, TC_INGRESS, CLAMP_MSS, ECHO_TO_PEER);
    values.extend(flags.map(|(name, flag)| (name, flag.0.into())));
    values
        .iter()
        .map(|(name, value)| format!("#define {} {value:#x}\n", name.to_uppercase()))
        .collect()
}

/// Assertions that a C structure has the size and the offsets of a Rust one.
macro_rules! same_layout {
    ($c:literal, $rust:ty: $($field:ident),*) => {
        [
            (format!("sizeof(struct {})", $c), size_of::<$rust>()),
            $((
                format!("__builtin_offsetof(struct {}, {})", $c, stringify!($field)),
                offset_of!($rust, $field),
            )),*
        ]
        .map(|(what, value)| format!("_Static_assert({what} == {value}, \"differs from Rust\");\n"))
        .concat()
    };
}

fn layout_checks() -> String {
    [
        same_layout!("fixed", Fixed:
            watched_ports, node_id, terminal_shift, seed, by_ifindex, ports, next_hops, by_address, path_sets,
            lanes, zones, channels, streams, labels),
        same_layout!("report", report::Report:
            nanoseconds, stages, len, missed, port, egress, outcome, is_leaving),
        same_layout!("path_mtus", PathMtus: by_node),
        same_layout!("trunks", Trunks: by_vlan),
        same_layout!("port_slot", PortSlot: link, mac),
        same_layout!("next_hop_slot", NextHopSlot: link, mtu, used, lane),
        same_layout!("stream_slot", StreamSlot: key, ports, lanes),
        same_layout!("routing", Routing: local_filter, adjacencies, groups),
        same_layout!("adjacency_slot", AdjacencySlot: link, used),
        same_layout!("group_slot", GroupSlot: count, members),
        same_layout!("terminal_slot", TerminalSlot: key, location, seen),
    ]
    .concat()
}
