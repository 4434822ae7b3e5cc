//! Reading the text files that people write, however their editor saved them,
//! writing reports, and quoting words for a shell.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flate2::bufread::MultiGzDecoder;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// `limit` is in bytes, after any gzip compression is undone.
pub fn read(path: &Path, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    let mut read = || {
        let mut file = BufReader::new(File::open(path)?);
        let compressed = file.fill_buf()?.starts_with(&GZIP_MAGIC);
        let reader: Box<dyn Read> =
            if compressed { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
        reader.take(limit + 1).read_to_end(&mut bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= limit, "{} is over the limit of {limit} bytes", path.display());
    // UTF-16 has zeros. In anything else a stray byte is Latin-1, so that names which differ stay apart.
    if !bytes.contains(&0) && str::from_utf8(&bytes).is_err() {
        let chunks = bytes.utf8_chunks();
        let latin = chunks.flat_map(|it| {
            it.valid().chars().chain(it.invalid().iter().map(|&byte| char::from(byte)))
        });
        bytes = latin.collect::<String>().into_bytes();
    }
    Ok(decode(&bytes))
}

/// Takes UTF-8 and UTF-16, and any line ending. Other bytes become U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<u16>>(),
        )
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Creates the file if it is missing. A long run calls this first, so that it does not fail at its end.
pub fn check_writable(path: &Path) -> Result<()> {
    let file = File::options().create(true).append(true).open(path);
    file.map(drop).with_context(|| format!("cannot write {}", path.display()))
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// Quotes a word for a shell, if it needs that. An interface's name may have almost any character.
pub fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./=".contains(c)) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let windows = "\u{feff}a = 1\r\nb\r\n";
        let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [windows.as_bytes(), &little, &little[2..], &big, &big[2..], b"a = 1\rb\r"] {
            assert_eq!(decode(bytes), "a = 1\nb\n");
        }
        assert_eq!(decode(b"# caf\xe9\n"), "# caf\u{fffd}\n");
    }
}
