//! The configuration, and what it needs from the box.

use fib::Role;
use nix::unistd::Group;
use runtime::netlink::Netlink;

use super::port::Port;
use super::report::Report;
use crate::cli::RunFlags;
use crate::config::Config;
use crate::daemon::MeshInterface;
use crate::http;
use crate::text::quoted;

/// `None` if the flags give no configuration, or an invalid one.
pub fn read(flags: &RunFlags, report: &mut Report) -> Option<Config> {
    let names = [&flags.ports, &flags.core, &flags.access];
    if flags.config.is_none() && names.iter().all(|it| it.is_empty()) {
        return None;
    }
    let config = Config::from_flags(flags);
    match &config {
        Ok(_) => report.host("configuration").ok("it is valid"),
        Err(error) => report.host("configuration").error(error, "correct the file or the flags"),
    }
    config.ok()
}

/// The name, the role and the configured MTU of each port.
pub fn ports(config: &Config) -> Vec<(String, Role, Option<u16>)> {
    config.ports().iter().map(|port| (port.name().into(), port.role.into(), port.mtu())).collect()
}

/// Whether the port is a missing end of the mesh interface, which the daemon creates.
pub fn will_create(config: &Config, port: &Port) -> bool {
    let names = config.mesh.interface.iter().map(|name| name.get_ref());
    port.interface.is_none()
        && names.flat_map(|it| [it.clone(), it.far_end()]).any(|it| it.as_str() == port.name)
}

pub fn examine(config: &Config, is_running: bool, netlink: &mut Netlink, report: &mut Report) {
    keys(config, report);
    if let Some(name) = &config.control.group
        && !Group::from_name(name).is_ok_and(|group| group.is_some())
    {
        report.host("group").error(
            format!("control.group: there is no group \"{name}\""),
            format!("groupadd --system {}", quoted(name)),
        );
    }
    if let Some(name) = &config.mesh.interface
        && let Err(error) = MeshInterface::check(name.get_ref(), netlink)
    {
        report.host("interface").error(error, "change `interface` in [mesh]");
    }
    if let Some(address) = config.http.as_ref().filter(|_| !is_running).map(|it| it.listen.0) {
        let check = report.host("http");
        let fix = "change `listen` in [http]";
        match http::bind(address) {
            Ok((_, true)) => check.ok(format!("{address} is free")),
            Ok((_, false)) => check.warning(format!("no interface has {}", address.ip()), fix),
            Err(error) => check.error(format!("cannot use {address}: {error}"), fix),
        }
    }
}

fn keys(config: &Config, report: &mut Report) {
    let (errors, warnings) = config.check_keys();
    let fix = "(umask 077; openssl rand -hex 32 >FILE), and copy it to the other nodes";
    for error in errors {
        report.host("keys").error(error, fix);
    }
    for warning in warnings {
        let fix = if warning.contains("chmod") { "chmod 600 FILE" } else { fix };
        report.host("keys").warning(warning, fix);
    }
}
