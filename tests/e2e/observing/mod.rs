//! Installing the daemon, and seeing inside it.

mod browser;
mod deployment;
mod dissector;
pub mod doctor;
mod files;
mod http;
mod package;
mod page;
mod topology;

use std::path::{Path, PathBuf};

/// The path of a file in the repository.
fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
