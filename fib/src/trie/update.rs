//! Changing the trie, a batch at a time and all or nothing, and reusing its memory.

use std::ops::Range;
use std::sync::atomic::Ordering::Release;
use std::thread::{self, JoinHandle};

use ipnet::Ipv6Net;

use super::arena::Arena;
use super::rewrite::Rewrite;
use super::{ROOT_WORDS, Route};
use crate::layout::{TRIE_FIRST_LINES, TRIE_LINE_WORDS};
use crate::{Fib, Memory, TableFull};

const LINE_BYTES: usize = TRIE_LINE_WORDS * 4;

/// A prefix was added, changed or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteChange {
    /// The prefix, with no host bits set.
    pub prefix: Ipv6Net,
    /// The longest route that covers all of the prefix once the whole batch is
    /// applied: its own, or after a removal a shorter one, or [`Route::NONE`].
    pub route: Route,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrieUsage {
    /// The bytes in use, including the root and the lines that are retired but not yet free.
    pub used_bytes: usize,
    pub total_bytes: usize,
}

type Lines = Vec<Range<u32>>;

/// The writer's side of the trie.
pub struct Trie {
    fib: Fib,
    arena: Arena,
    /// The number of lines that have memory.
    lines: usize,
    retired: Lines,
    /// Retired lines, and the thread that is waiting out their grace period.
    waiting: Option<(Lines, JoinHandle<()>)>,
}

impl Trie {
    pub(crate) fn new(fib: Fib) -> Self {
        let lines = (fib.tables.memory.trie.len() / TRIE_LINE_WORDS).min(TRIE_FIRST_LINES);
        let mut arena = Arena::default();
        arena.give((ROOT_WORDS / TRIE_LINE_WORDS) as u32..lines as u32);
        Self { fib, arena, lines, retired: Vec::new(), waiting: None }
    }

    /// Applies `changes`, which must be sorted, with each prefix once. A removal can need memory
    /// too, so `refusable` changes may not use the last sixteenth of it.
    pub fn change(&mut self, changes: &[RouteChange], refusable: bool) -> Result<(), TableFull> {
        debug_assert!(changes.is_sorted_by(|a, b| a.prefix < b.prefix));
        let mut result = self.try_change(changes, refusable);
        if result.is_err() && (self.waiting.is_some() || !self.retired.is_empty()) {
            self.reclaim_now();
            result = self.try_change(changes, refusable);
        }
        result.or_else(|TableFull| {
            self.grow()?;
            self.try_change(changes, refusable)
        })
    }

    /// Gives memory to the rest of the lines.
    fn grow(&mut self) -> Result<(), TableFull> {
        let Memory { trie, back_trie, .. } = &self.fib.tables.memory;
        let all = trie.len() / TRIE_LINE_WORDS;
        if self.lines == all || back_trie.as_ref().is_some_and(|back| !back(trie)) {
            return Err(TableFull);
        }
        self.arena.give(self.lines as u32..all as u32);
        self.lines = all;
        Ok(())
    }

    fn try_change(&mut self, changes: &[RouteChange], refusable: bool) -> Result<(), TableFull> {
        let reserve = if refusable { self.lines / 16 } else { 0 };
        let words = &*self.fib.tables.memory.trie;
        let mut rewrite = Rewrite::new(words, &mut self.arena, reserve);
        let result = rewrite.root(changes);
        let Rewrite { stores, built, mut retired, .. } = rewrite;
        if result.is_ok() {
            stores.into_iter().for_each(|(index, entry)| words[index].store(entry, Release));
            self.retired.append(&mut retired);
        } else {
            built.into_iter().for_each(|lines| self.arena.give(lines));
        }
        result
    }

    /// Frees the lines that no reader can reach, without waiting. Returns true if more will follow.
    pub fn reclaim(&mut self) -> bool {
        if let Some((lines, _)) = self.waiting.take_if(|(_, thread)| thread.is_finished()) {
            lines.into_iter().for_each(|lines| self.arena.give(lines));
        }
        if self.waiting.is_none() && !self.retired.is_empty() {
            let tables = self.fib.tables.clone();
            match thread::Builder::new()
                .name("grace".into())
                .spawn(move || tables.readers.synchronize())
            {
                Ok(thread) => self.waiting = Some((std::mem::take(&mut self.retired), thread)),
                Err(_) => self.reclaim_now(),
            }
        }
        self.waiting.is_some()
    }

    /// Waits for the readers, and frees all retired lines.
    pub fn reclaim_now(&mut self) {
        self.retired.extend(self.waiting.take().into_iter().flat_map(|(lines, _)| lines));
        if !self.retired.is_empty() {
            self.fib.tables.readers.synchronize();
            self.retired.drain(..).for_each(|lines| self.arena.give(lines));
        }
    }

    pub fn usage(&self) -> TrieUsage {
        TrieUsage {
            used_bytes: (self.lines - self.arena.free_lines()) * LINE_BYTES,
            total_bytes: self.lines * LINE_BYTES,
        }
    }
}
