//! The scenarios that measure how fast unicast is forwarded, and against what.

use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::Ipv6Net;

use super::{Bench, Contender, names};
use crate::frames::{IMIX, SMALLEST};
use crate::programs::DESTINATIONS;
use crate::report::Comparison;
use crate::rig::{Cpus, EAST, GATEWAYS, Loop, Rig, SOURCE, pin};
use crate::tcp::Tcp;
use crate::{Product, bare, peers, table};

const XDP: &str = "rbridge, XDP engine";
const AF_XDP: &str = "rbridge, AF_XDP engine";
const LINUX: &str = "Linux routing";
const KERNEL_FIB: &str = "XDP with bpf_fib_lookup";
const VXLAN: &str = "Linux bridges with VXLAN";
const BARE_XDP: &str = "bare XDP redirect";
const BARE_AF_XDP: &str = "bare AF_XDP loop";

const UPDATES_PER_SECOND: u32 = 50_000;
const UPDATE_BATCH: usize = 500;

impl Bench<'_> {
    /// Builds one contender for the job that `nodes` and `routes` describe: a
    /// mesh if there are three nodes, else a router, or with no routes a transit node.
    fn build(&self, name: &'static str, nodes: usize, routes: &[Ipv6Net]) -> Result<Contender> {
        (self.options.progress)(&format!("setting up {name}"))?;
        let (mut rig, product) = (Rig::new(nodes, 1600)?, &self.options.product);
        let engine = if name == XDP { "xdp" } else { "af-xdp" };
        let heads = match name {
            XDP | AF_XDP if nodes == 3 => {
                product.mesh(&mut rig, engine, true).map(|()| rig.bridged())
            }
            XDP | AF_XDP if routes.is_empty() => product.transit(&mut rig, engine),
            XDP | AF_XDP => product.router(&mut rig, engine, routes).map(|()| rig.routed()),
            LINUX => peers::linux_router(&mut rig, routes).map(|()| rig.routed()),
            KERNEL_FIB => peers::xdp_with_kernel_fib(&mut rig, routes).map(|()| rig.routed()),
            VXLAN => peers::vxlan(&rig.nodes, &rig.entry).map(|()| rig.bridged()),
            BARE_XDP => bare::redirect(&mut rig).map(|()| rig.bridged()),
            _ => bare::af_xdp(&mut rig).map(|()| rig.bridged()),
        };
        let destinations: Vec<Ipv6Addr> = if routes.is_empty() {
            vec![SOURCE]
        } else {
            table::addresses_in(routes, DESTINATIONS)
        };
        let ready = heads.and_then(|heads| rig.close(heads, &destinations));
        Ok((name, ready.with_context(|| format!("cannot set up {name}"))?))
    }

    fn build_all(
        &self,
        names: &[&'static str],
        nodes: usize,
        routes: &[Ipv6Net],
    ) -> Result<Vec<Contender>> {
        names.iter().map(|name| self.build(name, nodes, routes)).collect()
    }

    pub(super) fn transit(&mut self) -> Result<()> {
        let contenders = self.build_all(&[XDP, AF_XDP, BARE_XDP, BARE_AF_XDP], 1, &[])?;
        let comparison = Comparison::new("transit", "Label switching in transit", "Mpps", BARE_XDP);
        self.throughput(comparison, &contenders, &[SMALLEST], self.options.rounds)
    }

    pub(super) fn mesh(&mut self) -> Result<()> {
        let contenders = self.build_all(&[XDP, AF_XDP, VXLAN], 3, &[])?;
        let comparison =
            Comparison::new("mesh", "Three nodes end to end, on one core", "Mpps", VXLAN);
        self.throughput(comparison, &contenders, &[SMALLEST], self.options.rounds)
    }

    pub(super) fn one_route(&mut self) -> Result<()> {
        let route = Ipv6Net::new_assert(Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 0), 32);
        let contenders =
            self.build_all(&[XDP, AF_XDP, LINUX, KERNEL_FIB, BARE_XDP, BARE_AF_XDP], 1, &[route])?;
        if self.wants("one-route") {
            let comparison = Comparison::new("one-route", "IPv6, one route", "Mpps", LINUX);
            self.throughput(comparison, &contenders, &[SMALLEST], self.options.rounds)?;
        }
        let sizes: [(&str, &[usize]); 4] = [
            ("256 bytes", &[256]),
            ("512 bytes", &[512]),
            ("1500 bytes", &[1500]),
            ("IMIX", &IMIX),
        ];
        for (label, sizes) in
            sizes.into_iter().filter(|_| self.options.scenarios.iter().any(|it| it == "sizes"))
        {
            let comparison =
                Comparison::new("sizes", &format!("IPv6, one route, {label}"), "Mpps", LINUX);
            self.throughput(comparison, &contenders[..3], sizes, self.fewer_rounds())?;
        }
        if self.wants("latency") {
            let time = self.options.time;
            let comparisons = ["p50", "p99"].map(|share| {
                Comparison::new(
                    "latency",
                    &format!("Round trip of a lone packet, {share}"),
                    "us",
                    LINUX,
                )
            });
            self.interleave(comparisons, &names(&contenders), self.fewer_rounds(), |index| {
                Ok((contenders[index].1.tester.latency(time)?, 0))
            })?;
        }
        Ok(())
    }

    pub(super) fn tcp(&mut self) -> Result<()> {
        if !lab::has("iperf3") {
            self.report.skipped.push("tcp: iperf3 is not installed".into());
            return Ok(());
        }
        let names = ["rbridge, core MTU 1600", "rbridge, core MTU 1500 (fragments)", VXLAN];
        let mut paths = Vec::new();
        for (name, mtu) in names.into_iter().zip([1600, 1500, 1600]) {
            (self.options.progress)(&format!("setting up {name}"))?;
            let mut rig = Rig::new(3, mtu)?;
            if name == VXLAN {
                peers::vxlan(&rig.nodes, &rig.entry)
            } else {
                self.options.product.mesh(&mut rig, "xdp", false)
            }?;
            paths.push(Tcp::new(rig)?);
        }
        let comparison =
            Comparison::new("tcp", "iperf3 across three nodes, all on any core", "Gbit/s", VXLAN);
        self.interleave([comparison], &names, self.fewer_rounds(), |index| {
            Ok(([paths[index].measure()?], 0))
        })
    }

    pub(super) fn full_table(&mut self) -> Result<()> {
        let routes = table::into_lab(&self.options.routes);
        let all = [XDP, AF_XDP, LINUX, KERNEL_FIB, BARE_XDP, BARE_AF_XDP];
        let contenders =
            self.build_all(if self.wants("full-table") { &all } else { &all[..1] }, 1, &routes)?;
        if self.wants("full-table") {
            let comparison = Comparison::new(
                "full-table",
                &format!("IPv6, {} routes", routes.len()),
                "Mpps",
                LINUX,
            );
            self.throughput(comparison, &contenders, &[SMALLEST], self.options.rounds)?;
        }
        if self.wants("churn") { self.churn(&contenders[0].1, routes) } else { Ok(()) }
    }

    /// Withdraws routes and announces them again. Their traffic takes a covering route in between.
    fn churn(&mut self, router: &Loop, mut routes: Vec<Ipv6Net>) -> Result<()> {
        let (change, socket, time) = (
            self.options.product.change_routes,
            Product::socket(&router.rig, 0),
            self.options.time,
        );
        let cover = Ipv6Net::new_assert(SOURCE, 8).trunc();
        routes.retain(|prefix| *prefix != cover);
        ensure!(!routes.is_empty(), "there are no routes to change");
        change(&socket, &[cover], Some((GATEWAYS[0], EAST)))?;
        fastrand::Rng::with_seed(3).shuffle(&mut routes);
        let mut batches = routes.chunks(UPDATE_BATCH).cycle().zip(GATEWAYS.iter().cycle());
        let (mut updates, mut spent) = (0, Duration::ZERO);

        let names = ["no updates", "50,000 updates a second"];

        let comparison = Comparison::new(
            "churn",
            "IPv6, full table, XDP engine, during route changes",
            "Mpps",
            names[0],
        );
        self.interleave([comparison], &names, self.options.rounds, |index| {
            let stop = AtomicBool::new(index == 0);
            thread::scope(|scope| {
                let updater = scope.spawn(|| -> Result<()> {
                    pin(0, Cpus::find()?.tester)?;
                    let (started, mut done) = (Instant::now(), 0);
                    for (batch, gateway) in
                        batches.by_ref().take_while(|_| !stop.load(Ordering::Relaxed))
                    {
                        for via in [None, Some((*gateway, EAST))] {
                            change(&socket, batch, via)?;
                            done += batch.len() as u32;
                            thread::sleep(
                                started + Duration::from_secs(1) / UPDATES_PER_SECOND * done
                                    - Instant::now(),
                            );
                        }
                    }
                    (updates, spent) = (updates + done, spent + started.elapsed());
                    Ok(())
                });
                let run = router.tester.throughput(&[SMALLEST], time);
                stop.store(true, Ordering::Relaxed);
                updater.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                run.map(|run| ([run.mpps], run.lost))
            })
        })?;
        self.report.updates_per_second = Some(f64::from(updates) / spent.as_secs_f64());
        Ok(())
    }
}
