//! `rbridge-guest KERNEL PROGRAM [ARGUMENT]...` runs a program that Cargo has built in a guest.

mod cache;
mod image;
mod machine;
mod qemu;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result, bail};

use image::Image;
use machine::Job;
use qemu::Qemu;

fn main() -> Result<ExitCode> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [series, program, rest @ ..] = &arguments[..] else {
        bail!("usage: rbridge-guest 6.1|6.12 PROGRAM [ARGUMENT]...");
    };
    // This runner is in the folder of a Cargo profile, such as `target/debug`.
    let runner = env::current_exe()?;
    let built = runner.parent().context("the runner has no folder")?;
    let cache = built.with_file_name("guests");
    let qemu = Qemu::get(&cache)?;
    let image = Image::get(&cache)?;

    let program = fs::canonicalize(program).with_context(|| format!("cannot find {program}"))?;
    let mut folders: Vec<PathBuf> = vec![env::current_dir()?];
    if !built.starts_with(&folders[0]) {
        folders.push(built.to_owned());
    }
    let command = [program.to_string_lossy().into_owned()].into_iter().chain(rest.to_vec());
    let job = Job { command: command.collect(), folders };

    let exchange = cache.join(format!("run-{}", std::process::id()));
    fs::create_dir(&exchange)?;
    eprintln!("Booting Linux {series}");
    let status = machine::run(&qemu, &image, series, &job, &exchange);
    fs::remove_dir_all(&exchange)?;
    Ok(status?.into())
}
