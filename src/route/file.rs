//! A file of prefixes, one on each line.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use crate::config::Prefix;
use crate::text;

/// The limit on the file's size after decompression.
const MAX_BYTES: u64 = 512 << 20;

/// Returns the prefixes in order, each once. `progress` is given a percentage now and then.
pub fn read(path: &Path, progress: impl Fn(usize)) -> Result<Vec<Prefix>> {
    let prefixes = parse(&text::read(path, MAX_BYTES)?, progress)
        .map_err(|fault| anyhow!("{}: {fault}", path.display()))?;
    ensure!(!prefixes.is_empty(), "{} has no prefixes in it", path.display());
    Ok(prefixes)
}

fn parse(text: &str, progress: impl Fn(usize)) -> Result<Vec<Prefix>, String> {
    let mut prefixes = Vec::new();
    let mut done = 0;
    for (index, line) in text.lines().enumerate() {
        if index % 20_000 == 0 {
            progress(done * 100 / text.len());
        }
        done += line.len() + 1;
        // Files that were joined have a byte-order mark where each began.
        let line = line.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let is_blank = line.chars().all(|c| is_separator(c) || c == '"');
        if is_blank || ["#", ";", "!", "//"].iter().any(|comment| line.starts_with(comment)) {
            continue;
        }
        let column = line.split(|c| is_separator(c) || c == '#').next().unwrap_or(line);
        let word: String = column.trim_matches(['"', '\'']).chars().take(60).collect();
        let at_line = |fault: String| format!("line {}: {fault}", index + 1);
        prefixes.push(word.parse::<Prefix>().map_err(at_line)?);
        // A bare address here is more likely half of a prefix whose length is in the next column.
        if !word.contains('/') {
            return Err(at_line(format!("{word:?} has no /length")));
        }
    }
    prefixes.sort_unstable_by_key(|prefix| prefix.0);
    prefixes.dedup();
    Ok(prefixes)
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';' | '|')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Vec<String>, String> {
        Ok(parse(text, drop)?.into_iter().map(String::from).collect())
    }

    #[test]
    fn takes_the_files_that_people_have() {
        let text = "# table\n\n  FD00:2::1/32\t64500\n\"fd00:1::/32\",\"x\"\n,,\nfd00:3::/48|7#a\n; b\n// c\n::/0# d\nfd00:2::/32";
        assert_eq!(parsed(text).unwrap(), ["::/0", "fd00:1::/32", "fd00:2::/32", "fd00:3::/48"]);
    }

    #[test]
    fn names_a_bad_line() {
        for bad in
            ["10.0.0.0/8", "fd00::/129", "fd00::/", "prefix,origin", "fd00::\t32", ",fd00::/8"]
        {
            assert!(
                parsed(&format!("::/0\n\n{bad}\n")).unwrap_err().starts_with("line 3: "),
                "{bad}"
            );
        }
    }
}
