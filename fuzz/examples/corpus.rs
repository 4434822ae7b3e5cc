//! Writes each target's seeds to a folder of its name, in the folder that is given.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pcap_file::pcap::PcapReader;
use rbridge_fuzz::TARGETS;

fn main() -> Result<()> {
    let root = PathBuf::from(std::env::args_os().nth(1).context("give a folder")?);
    for target in TARGETS {
        let folder = root.join(target.name);
        let mut seeds = (target.seeds)();
        if let Some(captures) = (target.name == "packets").then(|| lab::test_data("captures")) {
            seeds.extend(captures.as_deref().map(frames_in).transpose()?.into_iter().flatten());
        }
        fs::create_dir_all(&folder)?;
        for (index, seed) in seeds.iter().enumerate() {
            fs::write(folder.join(format!("seed-{index}")), seed)?;
        }
    }
    Ok(())
}

/// The frames of the pcap files in a folder.
fn frames_in(folder: &Path) -> Result<Vec<Vec<u8>>> {
    let mut frames = Vec::new();
    for entry in fs::read_dir(folder)? {
        let Ok(mut reader) = PcapReader::new(fs::File::open(entry?.path())?) else { continue };
        while let Some(packet) = reader.next_raw_packet() {
            frames.push(packet?.data.to_vec());
        }
    }
    Ok(frames)
}
