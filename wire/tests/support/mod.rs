//! Where the tests' bytes come from: capture files, and hexadecimal text.

// Each test program uses only some of these functions.
#![allow(dead_code)]

use std::fs::File;
use std::path::PathBuf;

use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

/// The frames of a capture, if the test data is there.
pub fn capture(name: &str) -> Option<Vec<Vec<u8>>> {
    let path = lab::test_data(PathBuf::from("captures").join(name))?;
    let file = File::open(path).unwrap();
    let mut frames = Vec::new();
    if name.ends_with(".pcapng") {
        let mut reader = PcapNgReader::new(file).unwrap();
        while let Some(block) = reader.next_block() {
            if let Block::EnhancedPacket(packet) = block.unwrap() {
                frames.push(packet.data.to_vec());
            }
        }
    } else {
        let mut reader = PcapReader::new(file).unwrap();
        while let Some(packet) = reader.next_raw_packet() {
            frames.push(packet.unwrap().data.to_vec());
        }
    }
    Some(frames)
}

/// Decodes hexadecimal text. Spaces are ignored.
pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..][..2], 16).unwrap())
        .collect()
}
