//! Changing a full table.

mod support;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use fib::{GroupId, Route, RouteChange};

fn update(criterion: &mut Criterion) {
    let mut prefixes = support::full_table();
    let mut group = criterion.benchmark_group("update");
    group.sample_size(10).throughput(Throughput::Elements(prefixes.len() as u64));
    group.bench_function("load", |bencher| {
        bencher.iter_with_large_drop(|| support::loaded(&prefixes))
    });

    let mut writer = support::loaded(&prefixes);
    fastrand::Rng::with_seed(1).shuffle(&mut prefixes);
    let mut prefixes = prefixes.iter().copied().cycle();
    let id = GroupId::all().next().unwrap();
    group.sample_size(100).throughput(Throughput::Elements(2));
    group.bench_function("withdraw and announce", |bencher| {
        bencher.iter(|| {
            let prefix = prefixes.next().unwrap();
            for route in [Route::NONE, Route::new(prefix.prefix_len(), id)] {
                writer.trie().change(&[RouteChange { prefix, route }], true).unwrap();
            }
        });
    });
}

criterion_group!(benches, update);
criterion_main!(benches);
