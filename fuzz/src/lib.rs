//! Fuzz targets. Each has a `run`, which takes any bytes and panics if it finds a fault.
//!
//! [`packets`] and [`text`] give the bytes to the parsers, and check that what parses encodes
//! again. The others read them as a script for a small `network` of one protocol's real instances.
//!
//! `scripts/fuzz` runs them under libFuzzer, and the tests run them on mutations of their seeds.

mod frames;
mod input;
pub mod loadng;
pub mod mld;
mod network;
pub mod ospf;
pub mod packets;
mod plan;
pub mod ripng;
pub mod router;
pub mod text;
pub mod wmrp;

pub use input::Input;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 8] = [
    Target { name: "packets", run: packets::run, seeds: packets::seeds },
    Target { name: "text", run: text::run, seeds: text::seeds },
    Target { name: "wmrp", run: wmrp::run, seeds: scripts },
    Target { name: "mld", run: mld::run, seeds: scripts },
    Target { name: "router", run: router::run, seeds: scripts },
    Target { name: "ospf", run: ospf::run, seeds: scripts },
    Target { name: "ripng", run: ripng::run, seeds: scripts },
    Target { name: "loadng", run: loadng::run, seeds: scripts },
];

/// Any bytes are a valid script.
fn scripts() -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..128).map(|index| (0..64 + index * 4).map(|_| random.u8(..)).collect()).collect()
}
