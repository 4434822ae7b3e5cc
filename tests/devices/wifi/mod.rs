//! The real binary on simulated radios, with hostapd and wpa_supplicant. Ports have the default
//! role, `auto`, unless a test is about roles.

mod access_points;
mod air;
mod costs;
mod guide;
mod mesh;
mod uplinks;

use lab::Host;
use serde_json::Value;

use crate::support::*;
use air::{Air, wait};

/// Starts a daemon on each host with these flags, and waits until they form one mesh.
#[track_caller]
fn start_mesh<const N: usize>(air: &Air, nodes: [(&Host, &str); N]) -> [Daemon; N] {
    let daemons = nodes.map(|(host, flags)| air.net.daemon(host, flags));
    for daemon in &daemons {
        wait("the mesh to form", || daemon.show("nodes").len() == N - 1);
    }
    daemons
}

/// The row of `show neighbors` for a neighbour on a port, or null.
fn neighbor(node: &Daemon, id: u32, port: &str) -> Value {
    let rows = node.rows("neighbors", "node_id", id);
    rows.into_iter().find(|row| row["port"] == port).unwrap_or_default()
}

/// Whether `doctor` has a warning about `wlan0` whose fix names this setting.
fn doctor_warns_of(node: &Daemon, setting: &str) -> bool {
    let findings: Vec<Value> = serde_json::from_str(&node.doctor("--json")).unwrap();
    findings.iter().any(|it| {
        let fix = it["fix"].as_str().unwrap_or_default();
        it["port"] == "wlan0" && it["status"] == "warning" && fix.contains(setting)
    })
}
