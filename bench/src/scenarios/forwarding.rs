//! The scenarios that measure how fast unicast is forwarded, and against what.

use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aya::programs::XdpMode;
use ipnet::Ipv6Net;

use super::{Bench, Contender, LoopContender, Options, contenders_of};
use crate::frames::{IMIX, SMALLEST};
use crate::programs::DESTINATIONS;
use crate::report::Comparison;
use crate::rig::{Cpus, DESTINATION, EAST, GATEWAYS, Loop, Rig, SOURCE, pin};
use crate::{Product, bare, peers, table};

const XDP: &str = "rbridge, XDP engine";
const AF_XDP: &str = "rbridge, AF_XDP engine";
const LINUX: &str = "Linux routing";
pub(super) const KERNEL_FIB: &str = "XDP with bpf_fib_lookup";
pub(super) const VXLAN: &str = "Linux bridges with VXLAN";
const BARE_XDP: &str = "bare XDP redirect";
const BARE_AF_XDP: &str = "bare AF_XDP loop";

const UPDATES_PER_SECOND: u32 = 50_000;
const UPDATE_BATCH: usize = 500;

const ENGINES: [&str; 2] = [XDP, AF_XDP];
/// The other routers, and then the bare forwarders, which do not route.
const ROUTERS: [&str; 4] = [LINUX, KERNEL_FIB, BARE_XDP, BARE_AF_XDP];
const ROUTING_PEERS: [&str; 2] = [LINUX, KERNEL_FIB];

/// Builds one contender for the job that `nodes` and `routes` describe: a
/// mesh if there are three nodes, else a router, or with no routes a transit node.
fn build(
    Contender { name, product, .. }: Contender<'_>,
    nodes: usize,
    routes: &[Ipv6Net],
) -> Result<Loop> {
    let mut rig = Rig::new(nodes, 1600)?;
    let engine = if name == XDP { "xdp" } else { "af-xdp" };
    let heads = match name {
        XDP | AF_XDP if nodes == 3 => product.mesh(&mut rig, engine, true).map(|()| rig.bridged()),
        XDP | AF_XDP if routes.is_empty() => product.transit(&mut rig, engine),
        XDP | AF_XDP => product.router(&mut rig, engine, routes).map(|()| rig.routed()),
        LINUX => peers::linux_router(&mut rig, routes).map(|()| rig.routed()),
        KERNEL_FIB if nodes == 3 => {
            peers::xdp_routers(&mut rig, XdpMode::Default).map(|()| rig.routed())
        }
        KERNEL_FIB => peers::xdp_with_kernel_fib(&mut rig, routes).map(|()| rig.routed()),
        VXLAN => peers::vxlan(&rig, 1500).map(|()| rig.bridged()),
        BARE_XDP => bare::redirect(&mut rig).map(|()| rig.bridged()),
        _ => bare::af_xdp(&mut rig).map(|()| rig.bridged()),
    };
    let destinations: Vec<Ipv6Addr> = if routes.is_empty() {
        vec![DESTINATION]
    } else {
        table::addresses_in(routes, DESTINATIONS)
    };
    rig.close(heads?, &destinations)
}

fn routing_comparison(scenario: &'static str, table: &str) -> Comparison {
    Comparison::new(scenario, &format!("IPv6, {table}"), "Mpps", LINUX).with_peers(&ROUTING_PEERS)
}

impl<'a> Bench<'a> {
    fn build_all(
        &self,
        own: &[&'static str],
        others: &[&'static str],
        nodes: usize,
        routes: &[Ipv6Net],
    ) -> Result<Vec<LoopContender<'a>>> {
        self.set_up(&self.contenders(own, others), |contender| build(contender, nodes, routes))
    }

    pub(super) fn transit(&mut self) -> Result<()> {
        let loops = self.build_all(&ENGINES, &[BARE_XDP, BARE_AF_XDP], 1, &[])?;
        let comparison = Comparison::new("transit", "Label switching in transit", "Mpps", BARE_XDP);
        self.throughput(comparison, &loops, &[SMALLEST], self.options.rounds)
    }

    pub(super) fn mesh(&mut self) -> Result<()> {
        let loops = self.build_all(&ENGINES, &[VXLAN, KERNEL_FIB], 3, &[])?;
        let comparison =
            Comparison::new("mesh", "Three nodes end to end, on one core", "Mpps", VXLAN)
                .with_peers(&[VXLAN, KERNEL_FIB]);
        self.throughput(comparison, &loops, &[SMALLEST], self.options.rounds)
    }

    pub(super) fn one_route(&mut self) -> Result<()> {
        let route = Ipv6Net::new_assert(Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 0), 32);
        let loops = self.build_all(&ENGINES, &ROUTERS, 1, &[route])?;
        if self.wants("one-route") {
            let comparison = routing_comparison("one-route", "one route");
            self.throughput(comparison, &loops, &[SMALLEST], self.options.rounds)?;
        }
        let sizes: [(&str, &[usize]); 4] = [
            ("256 bytes", &[256]),
            ("512 bytes", &[512]),
            ("1500 bytes", &[1500]),
            ("IMIX", &IMIX),
        ];
        if self.wants("sizes") {
            let routers = &loops[..loops.len() - (ROUTERS.len() - ROUTING_PEERS.len())];
            for (label, sizes) in sizes {
                let comparison = routing_comparison("sizes", &format!("one route, {label}"));
                self.throughput(comparison, routers, sizes, self.fewer_rounds())?;
            }
        }
        if self.wants("latency") {
            let time = self.options.time;
            let comparisons = ["p50", "p99"].map(|share| {
                let title = format!("Round trip of a lone packet, {share}");
                Comparison::new("latency", &title, "us", LINUX)
            });
            self.interleave(comparisons, &contenders_of(&loops), self.fewer_rounds(), |index| {
                Ok((loops[index].1.tester.latency(time)?, 0))
            })?;
        }
        Ok(())
    }

    pub(super) fn full_table(&mut self) -> Result<()> {
        let routes = table::into_lab(&self.options.routes);
        let loops = match self.wants("full-table") {
            true => self.build_all(&ENGINES, &ROUTERS, 1, &routes)?,
            false => self.build_all(&[XDP], &[], 1, &routes)?,
        };
        if self.wants("full-table") {
            let comparison = routing_comparison("full-table", &format!("{} routes", routes.len()));
            self.throughput(comparison, &loops, &[SMALLEST], self.options.rounds)?;
        }
        if self.wants("churn") { self.churn(&loops, routes) } else { Ok(()) }
    }

    /// Withdraws routes and announces them again. Their traffic takes a covering route in between.
    fn churn(&mut self, loops: &[LoopContender<'_>], mut routes: Vec<Ipv6Net>) -> Result<()> {
        let Options { product, time, .. } = self.options;
        let change = product.change_routes;
        // The binary under test comes first, and then the baseline binary.
        let routers: Vec<&Loop> =
            loops.iter().filter(|(contender, _)| contender.name == XDP).map(|(_, it)| it).collect();
        let cover = Ipv6Net::new_assert(SOURCE, 8).trunc();
        routes.retain(|prefix| *prefix != cover);
        ensure!(!routes.is_empty(), "there are no routes to change");
        for Loop { rig, .. } in &routers {
            change(&Product::socket(&rig.lab, &rig.nodes[0]), &[cover], Some((GATEWAYS[0], EAST)))?;
        }
        fastrand::Rng::with_seed(3).shuffle(&mut routes);
        let mut batches = routes.chunks(UPDATE_BATCH).cycle().zip(GATEWAYS.iter().cycle());
        let (mut updates, mut spent) = (0, Duration::ZERO);

        let names = ["no updates", "50,000 updates a second"];
        let contenders = self.contenders(&names, &[]);
        let title = "IPv6, full table, XDP engine, during route changes";
        let comparison = Comparison::new("churn", title, "Mpps", names[0]);
        self.interleave([comparison], &contenders, self.options.rounds, |index| {
            let Contender { name, is_baseline, .. } = contenders[index];
            let router = routers[usize::from(is_baseline)];
            let socket = Product::socket(&router.rig.lab, &router.rig.nodes[0]);
            let stop = AtomicBool::new(name == names[0]);
            thread::scope(|scope| {
                let updater = scope.spawn(|| -> Result<()> {
                    pin(0, Cpus::find()?.tester)?;
                    let started = Instant::now();
                    let mut done = 0;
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
                    if !is_baseline {
                        (updates, spent) = (updates + done, spent + started.elapsed());
                    }
                    Ok(())
                });
                let run = router.tester.throughput(&[SMALLEST], *time);
                stop.store(true, Ordering::Relaxed);
                updater.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                run.map(|run| ([run.mpps], run.lost))
            })
        })?;
        self.report.updates_per_second = Some(f64::from(updates) / spent.as_secs_f64());
        Ok(())
    }
}
