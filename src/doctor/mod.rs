//! `rbridge doctor`.

use std::path::Path;

use anyhow::{Result, bail};
use clap::Args;

#[derive(Args)]
pub struct DoctorFlags {}

pub fn run(_socket: &Path, _: &DoctorFlags) -> Result<()> {
    bail!("there is no doctor")
}
