//! Key files. Nothing of their content is ever quoted, in an error or anywhere else.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::text;

const MAX_FILE_BYTES: u64 = 64 << 10;
/// A shorter key gets a warning, because one captured frame allows an offline brute-force attack.
const STRONG_LEN: usize = 16;

/// The keys of each key file.
pub type Keys = BTreeMap<PathBuf, Vec<Vec<u8>>>;

/// Reads the key files that a configuration names.
#[derive(Default)]
pub struct Files {
    /// The warnings about the files that were read so far.
    pub warnings: BTreeSet<String>,
    /// The keys that were read so far. Their files are not read again.
    pub keys: Keys,
}

impl Files {
    /// Returns a file's keys, of which there must be from one to `most`.
    pub fn keys(&mut self, path: &Path, most: usize) -> Result<Vec<Vec<u8>>> {
        if let Some(known) = self.keys.get(path).filter(|known| known.len() <= most) {
            return Ok(known.clone());
        }
        let shown = path.display();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read the key file {shown}"))?;
        ensure!(
            bytes.len() as u64 <= MAX_FILE_BYTES,
            "the key file {shown} is over the limit of {MAX_FILE_BYTES} bytes"
        );
        let secrets = secrets_in(&bytes);
        ensure!(
            !secrets.is_empty(),
            "the key file {shown} has no key: make one with `openssl rand -hex 32`"
        );
        ensure!(
            secrets.len() <= most,
            "the key file {shown} has {} keys, one on each line, and may have {most} at most",
            secrets.len()
        );

        if secrets.iter().any(|secret| secret.len() < STRONG_LEN) {
            self.warnings.insert(format!(
                "a key in {shown} is under {STRONG_LEN} bytes, and so can be guessed"
            ));
        }
        if fs::metadata(path)?.permissions().mode() & 0o004 != 0 {
            self.warnings.insert(format!("every user can read {shown}: run `chmod 600` on it"));
        }
        self.keys.insert(path.to_owned(), secrets.clone());
        Ok(secrets)
    }
}

/// Text has a key on each line that is not blank or a comment. Any other file is one key.
fn secrets_in(bytes: &[u8]) -> Vec<Vec<u8>> {
    let text = text::decode(bytes);
    let lines: Vec<&str> = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect();
    let undecoded = |text: &str| text.contains(char::REPLACEMENT_CHARACTER);
    let binary = text.contains(|c: char| c.is_ascii_control() && !c.is_ascii_whitespace())
        || lines.iter().any(|line| undecoded(line))
        || (lines.is_empty() && undecoded(&text) && !text.ends_with('\n'));
    if binary { vec![bytes.to_vec()] } else { lines.into_iter().map(Vec::from).collect() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_the_same_however_the_file_was_saved() {
        let utf16: Vec<u8> =
            "\u{feff}old\r\nnew".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in [&b"old\nnew\n"[..], b"\xef\xbb\xbf old \r\n\r\n# caf\xe9\r\nnew", &utf16] {
            assert_eq!(secrets_in(file), [b"old", b"new"]);
        }
        assert!(secrets_in(b"# nothing\n\n").is_empty());
    }

    #[test]
    fn random_bytes_are_one_key_even_with_line_ends_in_them() {
        for file in [&b"\x9f\n\x01abc\nq\n"[..], b"#\xfe\xa0x", b"ab\xff\ncd"] {
            assert_eq!(secrets_in(file), [file]);
        }
    }
}
