//! Longest prefix match in a full table, beside prefix-trie and, if it is installed, DPDK.

mod support;

use std::hint::black_box;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use fib::{Route, RouteReader};
use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;
use rbridge_bench::table;

const ADDRESSES: usize = 65_536;

/// `dpdk.c` in a child process, which times itself.
struct Dpdk {
    child: std::process::Child,
}

impl Dpdk {
    fn start(prefixes: &[Ipv6Net], addresses: &[[u8; 16]]) -> anyhow::Result<Self> {
        let flags =
            lab::output(Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]))?;
        let program = concat!(env!("CARGO_TARGET_TMPDIR"), "/dpdk");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/dpdk.c");
        lab::output(
            Command::new("cc").args(["-O2", source, "-o", program]).args(flags.split_whitespace()),
        )?;
        let child = Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut this = Self { child };
        let mut input = (prefixes.len() as u64).to_ne_bytes().to_vec();
        for prefix in prefixes {
            input.extend(prefix.addr().octets());
            input.push(prefix.prefix_len());
        }
        input.extend(addresses.as_flattened());
        this.write(&input)?;
        Ok(this)
    }

    fn write(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.child.stdin.as_mut().unwrap().write_all(bytes)
    }

    /// Looks up all the addresses `rounds` times. Returns nanoseconds, the sum of the results, and bytes in use.
    fn run(&mut self, vector: bool, rounds: u64) -> Option<[u64; 3]> {
        self.write(&[u64::from(vector).to_ne_bytes(), rounds.to_ne_bytes()].concat()).ok()?;
        let mut lines = BufReader::new(self.child.stdout.as_mut()?).lines().map_while(Result::ok);
        let line = lines.find(|line| line.starts_with("result"))?;
        line.split(' ').filter_map(|word| word.parse().ok()).collect::<Vec<u64>>().try_into().ok()
    }
}

impl Drop for Dpdk {
    fn drop(&mut self) {
        // The child exits when its input closes, which `wait` does.
        let _ = self.child.wait();
    }
}

fn lookup(criterion: &mut Criterion) {
    let prefixes = support::full_table();
    let addresses: Vec<[u8; 16]> =
        table::addresses_in(&prefixes, ADDRESSES).iter().map(|it| it.octets()).collect();
    let mut writer = support::loaded(&prefixes);
    let mut reader = RouteReader::new(writer.fib());
    let mut routes = vec![Route::NONE; ADDRESSES];
    println!("{} routes take {} bytes", prefixes.len(), writer.trie().usage().used_bytes);

    let mut group = criterion.benchmark_group("lookup");
    group.throughput(Throughput::Elements(ADDRESSES as u64));
    // Look up in batches of 64, as a worker does and as the DPDK benchmark does.
    let mut in_batches = |routes: &mut [Route]| {
        addresses
            .chunks(64)
            .zip(routes.chunks_mut(64))
            .for_each(|(from, to)| reader.lookup_all(from, to))
    };
    in_batches(&mut routes);
    let sum: u64 = routes.iter().map(|route| route.group().index() as u64).sum();
    group.bench_function("batched", |bencher| bencher.iter(|| in_batches(black_box(&mut routes))));

    let mut portable = RouteReader::portable(writer.fib());
    group.bench_function("batched, portable", |bencher| {
        bencher.iter(|| portable.lookup_all(&addresses, black_box(&mut routes)))
    });

    match Dpdk::start(&prefixes, &addresses) {
        Err(error) => {
            println!("skipping DPDK (are libdpdk-dev and pkg-config installed?): {error:#}")
        }
        Ok(mut dpdk) => {
            for (name, vector) in [("rte_fib6 AVX-512", true), ("rte_fib6 scalar", false)] {
                let Some([_, its_sum, bytes]) = dpdk.run(vector, 1) else {
                    println!("skipping {name}, which does not run here");
                    continue;
                };
                assert_eq!(its_sum, sum, "DPDK and the trie disagree");
                println!("{name} takes {bytes} bytes");
                group.bench_function(name, |bencher| {
                    bencher.iter_custom(|rounds| {
                        Duration::from_nanos(dpdk.run(vector, rounds).unwrap()[0])
                    })
                });
            }
        }
    }

    group.bench_function("one at a time", |bencher| {
        bencher.iter(|| addresses.iter().map(|it| reader.lookup(it).prefix_len()).max())
    });
    let oracle: PrefixMap<Ipv6Net, ()> = prefixes.iter().map(|prefix| (*prefix, ())).collect();
    let find = |address: &[u8; 16]| {
        oracle
            .get_lpm(&std::net::Ipv6Addr::from(*address).into())
            .map(|(found, ())| found.prefix_len())
    };
    group
        .bench_function("prefix-trie", |bencher| bencher.iter(|| addresses.iter().map(find).max()));
}

criterion_group!(benches, lookup);
criterion_main!(benches);
