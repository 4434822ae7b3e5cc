//! The configuration, and what it needs from the box.

use nix::unistd::Group;
use runtime::netlink::Netlink;

use super::report::Report;
use crate::cli::RunFlags;
use crate::config::Config;
use crate::daemon::check_mesh_interface;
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
        && let Err(error) = check_mesh_interface(name.get_ref(), netlink)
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
