//! The kernel, and what this process may ask of it.

use std::fs;

use bpf::{Program, Refusals};
use dataplane::{Plan, ethtool};
use fib::{Capacity, Role};
use nix::libc::{AF_XDP, EAFNOSUPPORT};
use socket2::{Socket, Type};

use super::port::Port;
use super::report::Report;
use crate::config::Config;
use crate::rows::Problem;

const NEW_KERNEL: &str = "install a newer kernel, as with `apt install linux-image-amd64`";

pub fn sysctl(path: &str) -> Option<String> {
    Some(fs::read_to_string(format!("/proc/sys/{path}")).ok()?.trim().into())
}

pub fn kernel(report: &mut Report) {
    let release = sysctl("kernel/osrelease").unwrap_or_default();
    let version: Vec<u32> =
        release.split(|c: char| !c.is_ascii_digit()).map_while(|it| it.parse().ok()).collect();
    let check = report.host("kernel");
    // A distribution may have backported features, so an old version is only a warning.
    if version < vec![6, 1] {
        check.warning(format!("Linux {release} is older than 6.1"), NEW_KERNEL);
    } else {
        check.ok(format!("Linux {release}"));
    }
    let socket = Socket::new(AF_XDP.into(), Type::RAW, None);
    if socket.is_err_and(|error| error.raw_os_error() == Some(EAFNOSUPPORT)) {
        report.host("af-xdp").error("there are no AF_XDP sockets (CONFIG_XDP_SOCKETS)", NEW_KERNEL);
    }
    if sysctl("net/core/bpf_jit_enable").as_deref() == Some("0") {
        report.host("jit").warning(
            "BPF is interpreted, which is several times slower",
            "sysctl -w net.core.bpf_jit_enable=1",
        );
    }
}

/// Plans the workers as the daemon would, asking for more each time, so that a refusal has one cause.
pub fn privileges(config: &Config, ports: &[Port], report: &mut Report) {
    if let Err(error) = Plan::new(&[], &[]) {
        return report.host("privileges").error(error, "run it with sudo, or as rbridge.service");
    }
    report.host("privileges").ok("this user has the capabilities");
    if let Err(error) = Refusals::attach() {
        report.add(&Problem::of_tracepoints(&error));
    }
    match Program::load(Capacity { terminals: 1, routes: 0 }) {
        Ok(_) => report.host("program").ok("the kernel accepts the XDP program"),
        Err(error) => report.host("program").error(error, NEW_KERNEL),
    }
    let queues = |port: &Port| port.interface.as_ref().map_or(1, |it| ethtool::queues(&it.name));
    let queues: Vec<usize> = ports.iter().map(queues).collect();
    let cpus = &config.dataplane.cpus;
    if let Err(error) = Plan::new(cpus, &[]) {
        report.host("cpus").error(error, "correct or remove `cpus` in [dataplane]");
    } else if let Err(error) = Plan::new(cpus, &queues) {
        report.host("memory").error(error, "ulimit -l unlimited");
    }
}

pub fn forwarding(ports: &[Port], report: &mut Report) {
    if ports.iter().all(|port| port.role != Role::Routed) {
        return;
    }
    let check = report.host("forwarding");
    match sysctl("net/ipv6/conf/all/forwarding").as_deref() {
        Some("0") => check.ok("the kernel leaves IPv6 routing to rbridge"),
        Some(_) => check.warning(
            "the kernel routes IPv6 too, by its own table",
            "sysctl -w net.ipv6.conf.all.forwarding=0",
        ),
        None => check
            .error("a port is routed, and this kernel has no IPv6", "boot without ipv6.disable=1"),
    }
}
