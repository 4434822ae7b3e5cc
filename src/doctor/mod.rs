//! `rbridge doctor`: what would stop or slow the daemon on this box, and how to mend it.
//!
//! It changes nothing. Where it can, it makes the daemon's own checks, so that the two agree.

mod driver;
mod host;
mod mtu;
mod port;
mod radio;
mod report;
mod running;
mod settings;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::Args;
use runtime::netlink::Netlink;

use crate::cli::RunFlags;
use crate::config::{Config, Role};
use crate::console::print_report;
use crate::daemon::mtu::{Host, WantedMtu};
use port::{Environment, Port};
use report::Report;
use running::Running;

#[derive(Args)]
#[command(
    after_help = "Give it what you give `rbridge run`. With no ports, it takes the running daemon's."
)]
pub struct DoctorFlags {
    #[command(flatten)]
    run: RunFlags,
    /// Print an array of objects
    #[arg(long)]
    json: bool,
}

pub fn run(socket: &Path, flags: &DoctorFlags) -> Result<()> {
    let report = examine(socket, &flags.run)?;
    print_report(flags.json, &report, || report.to_text())?;
    ensure!(!report.has_errors(), "the daemon cannot run until the errors are mended");
    Ok(())
}

fn examine(socket: &Path, flags: &RunFlags) -> Result<Report> {
    let mut netlink = Netlink::open().context("cannot open netlink")?;
    let mut report = Report::default();
    let running = Running::ask(socket, &mut report)?;
    if running.as_ref().is_some_and(|it| !it.is_in_this_namespace(&mut netlink)) {
        let text = "the daemon's ports are in another network namespace";
        report.host("namespace").warning(text, "run this under `ip netns exec NAME`");
        return Ok(report);
    }
    let names = netlink.ethernet_names().context("cannot list the interfaces")?;
    let config: Option<Config> = settings::read(flags, &mut report).map(|it| it.expand(&names));
    if config.as_ref().is_some_and(|it| it.ports().is_empty()) {
        let text = "no interface matches, and the daemon waits for one";
        report.host("ports").warning(text, "compare the globs with `ip -brief link`");
    }
    let mut look_up = |name: &str, role: Role, mtu: Option<u16>| -> Result<Port> {
        let interface =
            netlink.interface(name).with_context(|| format!("cannot look up {name}"))?;
        let role = role.into();
        let radio_settings =
            interface.as_ref().map(|it| netlink.radio_settings(it)).unwrap_or_default();
        let mtu = WantedMtu::new(role, mtu);
        Ok(Port { name: name.into(), role, mtu, interface, radio_settings })
    };
    let ports: Vec<Port> = match (&config, &running) {
        (Some(config), _) => {
            config.ports().iter().map(|it| look_up(it.name(), it.role, it.mtu())).collect()
        }
        // The daemon does not report a port's configured MTU.
        (None, Some(running)) => {
            running.ports.iter().map(|it| look_up(&it.port, it.role, None)).collect()
        }
        (None, None) => Ok(Vec::new()),
    }?;

    let config = config.unwrap_or_default();
    host::kernel(&mut report);
    if running.is_none() {
        host::privileges(&config, &ports, &mut report);
    }
    host::forwarding(&ports, &mut report);
    settings::examine(&config, running.is_some(), &mut netlink, &mut report);
    // Between two daemons, the ports have the last daemon's program, which the next daemon takes over.
    let is_kept = running.is_none() && crate::daemon::keeper_address(socket).exists();
    let devices = netlink.devices().context("cannot list the interfaces")?;
    let environment = Environment {
        host: Host::with(&devices),
        running: running.as_ref(),
        is_kept,
        clamps_mss: config.mesh.clamp_mss,
    };
    // The daemon creates the mesh interface, so a missing end of it is no finding.
    let is_mesh_end = |port: &Port| config.mesh_ends().iter().any(|it| it.as_str() == port.name);
    for port in ports.iter().filter(|port| port.interface.is_some() || !is_mesh_end(port)) {
        port.examine(&environment, &mut report);
    }
    Ok(report)
}
