//! Reassembly of tunnel fragments.
//!
//! Fragments are sent back to back, so few frames are incomplete at once and a list is enough.
//! Buffers are kept for reuse, so a steady stream allocates nothing.

use std::ops::Range;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use fib::DropReason;
use wire::NodeId;
use wire::tunnel::Fragment;

use super::Frame;

const MAX_PARTIAL: usize = 64;
const MAX_PIECES: usize = 64;
const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Reassembly {
    /// The incomplete frames, oldest first.
    partial: Vec<Partial>,
    spare: Vec<Vec<u8>>,
}

struct Partial {
    /// The fragmenting node, the fragment ID and the frame's length.
    key: (NodeId, u32, u16),
    since: Instant,
    pieces: ArrayVec<Range<u16>, MAX_PIECES>,
    missing: usize,
    buffer: Vec<u8>,
}

/// A reassembled frame.
pub(super) struct Reassembled(Vec<u8>);

impl Reassembled {
    pub fn frame(&mut self) -> Frame<'_> {
        let end = self.0.len();
        Frame::new(&mut self.0, Frame::HEADROOM..end)
    }
}

impl Reassembly {
    /// Returns the frame if this fragment completes it, and how many other frames were discarded.
    pub fn add(
        &mut self,
        now: Instant,
        fragment: Fragment,
        data: &[u8],
    ) -> (Result<Option<Reassembled>, DropReason>, usize) {
        let key = (fragment.splitter, fragment.id, fragment.total);
        let stale = self.partial.iter().take_while(|partial| now > partial.since + TIMEOUT).count();
        let known = self.partial[stale..].iter().rposition(|partial| partial.key == key);
        let abandoned =
            stale.max(usize::from(known.is_none() && self.partial.len() == MAX_PARTIAL));
        self.spare.extend(self.partial.drain(..abandoned).map(|partial| partial.buffer));

        let index = known.unwrap_or_else(|| {
            let missing = usize::from(fragment.total);
            let mut buffer = self.spare.pop().unwrap_or_default();
            buffer.resize(Frame::HEADROOM + missing, 0);
            self.partial.push(Partial {
                key,
                since: now,
                pieces: ArrayVec::new(),
                missing,
                buffer,
            });
            self.partial.len() - 1
        });
        let finished = self.partial[index].fill(fragment.offset, data);
        (
            finished.map(|done| done.then(|| Reassembled(self.partial.remove(index).buffer))),
            abandoned,
        )
    }

    pub fn recycle(&mut self, whole: Reassembled) {
        self.spare.push(whole.0);
    }
}

impl Partial {
    /// Returns whether the frame is complete. Overlaps are refused, so a complete frame has no byte
    /// left from the buffer's earlier use.
    fn fill(&mut self, offset: u16, data: &[u8]) -> Result<bool, DropReason> {
        let piece = offset..offset + data.len() as u16;
        let overlaps =
            self.pieces.iter().any(|other| other.start < piece.end && piece.start < other.end);
        if overlaps || self.pieces.try_push(piece).is_err() {
            return Err(DropReason::Reassembly);
        }
        self.buffer[Frame::HEADROOM + usize::from(offset)..][..data.len()].copy_from_slice(data);
        self.missing -= data.len();
        Ok(self.missing == 0)
    }
}
