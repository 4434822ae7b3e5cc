//! The runner's own copy of QEMU, which is unpacked beside the guest's disk.
//!
//! Debian 12 has QEMU 7.2, which has no igb card. Installing a newer QEMU would need another apt
//! source, and installing any QEMU can make apt remove packages of another version.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::cache::{self, SUITE};

const LIBRARIES: [&str; 2] = ["lib/x86_64-linux-gnu", "usr/lib/x86_64-linux-gnu"];

/// A folder with Debian's QEMU and all of its libraries.
pub struct Qemu(PathBuf);

impl Qemu {
    pub fn get(cache: &Path) -> Result<Self> {
        let unpack_any = |folder: &Path| {
            unpack(folder, true).or_else(|error| {
                eprintln!("The QEMU of {SUITE}-backports cannot be had, so that of {SUITE} is used: {error:#}");
                cache::remove(folder)?;
                unpack(folder, false)
            })
        };
        cache::build_once(cache, &format!("qemu-{SUITE}"), unpack_any).map(Self)
    }

    /// The command line that runs this QEMU.
    pub fn words(&self) -> Vec<OsString> {
        let at = |path: &str| self.0.join(path).into_os_string();
        let mut modules = OsString::from("QEMU_MODULE_DIR=");
        modules.push(at("usr/lib/x86_64-linux-gnu/qemu"));
        let mut words: Vec<OsString> = vec!["env".into(), modules];
        words.extend([at("lib/x86_64-linux-gnu/ld-linux-x86-64.so.2"), "--library-path".into()]);
        words.extend([LIBRARIES.map(at).join(":".as_ref()), at("usr/bin/qemu-system-x86_64")]);
        words.extend(["-L".into(), at("usr/share/qemu"), "-L".into(), at("usr/share/seabios")]);
        words
    }
}

fn unpack(folder: &Path, from_backports: bool) -> Result<()> {
    let mut bootstrap = Command::new("mmdebstrap");
    bootstrap.args(["--quiet", "--variant=extract", "--include=qemu-system-x86"]);
    if from_backports {
        let sources = r#""$1/etc/apt/sources.list""#;
        let hook = format!("sed -i '1{{p;s/ {SUITE} / {SUITE}-backports /}}' {sources}");
        let preference = format!(r#"APT::Default-Release "{SUITE}-backports""#);
        bootstrap.args(["--setup-hook", &hook, "--aptopt", &preference]);
    }
    lab::output(bootstrap.arg(SUITE).arg(folder)).map(drop)
}
