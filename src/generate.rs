//! `rbridge generate`: the manual page and the shells' completions.

use anyhow::{Result, bail};
use clap::Args;

#[derive(Args)]
pub struct GenerateFlags {}

pub fn run(_: &GenerateFlags) -> Result<()> {
    bail!("there is nothing to generate")
}
