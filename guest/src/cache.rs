//! The folder in which the runner keeps what it has built from Debian's packages.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

/// The Debian release of the guest and of QEMU.
pub const SUITE: &str = "bookworm";

/// Returns the folder of this name. If it is not there yet, `build` makes it at the path that it is given.
pub fn build_once(
    cache: &Path,
    name: &str,
    build: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    fs::create_dir_all(cache)?;
    // Another runner may want the same folder.
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;
    let folder = cache.join(name);
    if !folder.exists() {
        eprintln!("Building {}, which takes a minute or two", folder.display());
        let unfinished = folder.with_extension("unfinished");
        remove(&unfinished)?;
        build(&unfinished).with_context(|| format!("cannot build {}", folder.display()))?;
        fs::rename(unfinished, &folder)?;
    }
    Ok(folder)
}

/// Removes any folder that a failed build left. It may still have /proc or /dev mounted in it.
pub fn remove(folder: &Path) -> Result<()> {
    lab::output(Command::new("rm").args(["-rf", "--one-file-system"]).arg(folder)).map(drop)
}
