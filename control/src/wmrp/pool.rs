//! Handing out the slots of a FIB table.

use std::collections::VecDeque;

/// A freed slot is not reused until this many are free, as a reader may still hold it.
const MIN_FREE: usize = 256;

pub(super) struct Pool<T> {
    nth: fn(usize) -> Option<T>,
    /// How many slots have ever been taken.
    taken: usize,
    /// The freed slots, the oldest first.
    free: VecDeque<T>,
}

impl<T> Pool<T> {
    pub fn new(nth: fn(usize) -> Option<T>) -> Self {
        Self { nth, taken: 0, free: VecDeque::new() }
    }

    pub fn take(&mut self) -> Option<T> {
        let fresh = (self.nth)(self.taken).filter(|_| self.free.len() < MIN_FREE);
        self.taken += usize::from(fresh.is_some());
        fresh.or_else(|| self.free.pop_front())
    }

    pub fn put(&mut self, slot: T) {
        self.free.push_back(slot);
    }
}
