//! A frame in a buffer, with room in front for a tunnel header.

use std::ops::{Deref, DerefMut, Range};

pub struct Frame<'a> {
    /// The buffer, cut off at the end of the frame.
    buffer: &'a mut [u8],
    start: usize,
}

impl<'a> Frame<'a> {
    /// The room that every buffer must leave before a frame.
    pub const HEADROOM: usize = 64;

    #[inline]
    pub fn new(buffer: &'a mut [u8], range: Range<usize>) -> Self {
        debug_assert!(range.start >= Self::HEADROOM);
        Self { buffer: &mut buffer[..range.end], start: range.start }
    }

    /// Copies `bytes` into `buffer`, which grows if it must.
    pub fn copy_of(bytes: &[u8], buffer: &'a mut Vec<u8>) -> Self {
        buffer.resize(Self::HEADROOM, 0);
        buffer.extend_from_slice(bytes);
        Self { buffer, start: Self::HEADROOM }
    }

    /// Where in the buffer the frame now lies.
    #[inline]
    pub fn range(&self) -> Range<usize> {
        self.start..self.buffer.len()
    }

    #[inline]
    pub(crate) fn push(&mut self, header: &[u8]) {
        self.start -= header.len();
        self[..header.len()].copy_from_slice(header);
    }

    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        let end = self.buffer.len().min(self.start + len);
        self.buffer = &mut std::mem::take(&mut self.buffer)[..end];
    }

    #[inline]
    pub(crate) fn pull(&mut self, len: usize) {
        self.start += len;
    }
}

impl Deref for Frame<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer[self.start..]
    }
}

impl DerefMut for Frame<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start..]
    }
}
