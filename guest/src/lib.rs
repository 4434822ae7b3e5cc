//! Tests on real drivers, Debian's kernels and a real boot.
//!
//! The command `rbridge-guest` is a runner for Cargo: it boots a small Debian under QEMU's software
//! emulation, and runs a test program there. The guest sees the checkout read-only, and has no
//! network but its own [`cable`]s. This library is for the tests, which run inside the guest.
//! Emulation is slow, so those tests check behaviour and never speed.

mod cards;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};

pub use cards::{CABLES, Card, Model, cable};

/// Where the guest has the folder that it shares with the runner.
pub const EXCHANGE: &str = "/run/guest";
/// The file in that folder by which a test announces a reboot. Any other reboot is a crash.
pub const REBOOT_FILE: &str = "reboot";
const REBOOTED: &str = "/var/lib/guest-has-rebooted";

/// Fails outside a guest, where these tests would change the machine itself.
pub fn check_inside() -> Result<()> {
    if !Path::new(EXCHANGE).join("job").exists() {
        bail!("this test runs only in a guest: use `make test-guests`");
    }
    Ok(())
}

/// Whether the running kernel's version is at least this.
pub fn kernel_is_at_least(major: u32, minor: u32) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let numbers = release.split('.').map_while(|number| number.parse::<u32>().ok());
    numbers.take(2).ge([major, minor])
}

/// Reboots the guest, which keeps its disk. The test program then starts again from its beginning.
pub fn reboot() -> Result<()> {
    check_inside()?;
    fs::write(REBOOTED, "")?;
    fs::write(Path::new(EXCHANGE).join(REBOOT_FILE), "")?;
    lab::output(Command::new("systemctl").arg("reboot"))?;
    lab::wait_for("the reboot", Duration::from_secs(300), || None)
}

pub fn has_rebooted() -> bool {
    Path::new(REBOOTED).exists()
}
