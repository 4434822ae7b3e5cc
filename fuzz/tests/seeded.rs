//! Every target, on its seeds and on repeatable mutations of them.

use std::panic::catch_unwind;

use rbridge_fuzz::{Input, TARGETS};

fn survives(name: &str, rounds: usize) {
    let target = TARGETS.iter().find(|it| it.name == name).unwrap();
    let seeds = (target.seeds)();
    let mut random = fastrand::Rng::with_seed(1);
    for (round, seed) in seeds.iter().cycle().take(rounds).enumerate() {
        let mut bytes = seed.clone();
        for _ in 0..(round / seeds.len()).min(random.usize(1..4)) {
            Input(&random.u128(..).to_le_bytes()).damage(&mut bytes);
        }
        let passed = catch_unwind(|| (target.run)(&bytes)).is_ok();
        assert!(passed, "round {round} failed, on b\"{}\"", bytes.escape_ascii());
    }
}

#[test]
fn packets() {
    survives("packets", 100_000);
}

#[test]
fn text() {
    survives("text", 5000);
}

#[test]
fn wmrp() {
    survives("wmrp", 128);
}

#[test]
fn mld() {
    survives("mld", 512);
}

#[test]
fn router() {
    survives("router", 256);
}

#[test]
fn ospf() {
    survives("ospf", 128);
}

#[test]
fn ripng() {
    survives("ripng", 256);
}

#[test]
fn loadng() {
    survives("loadng", 512);
}
