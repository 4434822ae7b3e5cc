//! The real binary on real drivers and stacked devices, in a guest. `make test-guests` runs these.
//! The tests that are marked as ignored are not in the subset that `.ci/run` has time for.

mod bonds;
mod cards;
mod encryption;
#[path = "../e2e/refusals.rs"]
mod refusals;
mod rig;
#[allow(dead_code, unused_imports)]
#[path = "../e2e/support/mod.rs"]
mod support;
#[path = "../e2e/taps.rs"]
mod taps;
mod trunks;
mod tunnels;
mod wifi;
