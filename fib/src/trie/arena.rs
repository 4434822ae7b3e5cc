//! Which lines of the trie are free.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// A best-fit allocator of lines. It merges adjacent free ranges, to avoid fragmentation.
#[derive(Default)]
pub(super) struct Arena {
    /// The free ranges, as a map from start to end.
    by_start: BTreeMap<u32, u32>,
    /// The same ranges, as length and start.
    by_len: BTreeSet<(u32, u32)>,
    free: usize,
}

impl Arena {
    pub fn free_lines(&self) -> usize {
        self.free
    }

    pub fn take(&mut self, lines: u32) -> Option<Range<u32>> {
        let &(len, start) = self.by_len.range((lines, 0)..).next()?;
        self.remove(start..start + len);
        self.insert(start + lines..start + len);
        Some(start..start + lines)
    }

    pub fn give(&mut self, mut range: Range<u32>) {
        if let Some((&start, &end)) = self.by_start.range(..range.start).next_back()
            && end == range.start
        {
            self.remove(start..end);
            range.start = start;
        }
        if let Some(&end) = self.by_start.get(&range.end) {
            self.remove(range.end..end);
            range.end = end;
        }
        self.insert(range);
    }

    fn insert(&mut self, range: Range<u32>) {
        if !range.is_empty() {
            self.free += range.len();
            self.by_start.insert(range.start, range.end);
            self.by_len.insert((range.end - range.start, range.start));
        }
    }

    fn remove(&mut self, range: Range<u32>) {
        self.free -= range.len();
        self.by_start.remove(&range.start);
        self.by_len.remove(&(range.end - range.start, range.start));
    }
}
