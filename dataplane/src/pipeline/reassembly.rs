//! Putting fragments together again.
//!
//! Fragments are sent back to back, so few frames are ever open at once and a
//! list serves. Buffers are kept for reuse, so a steady stream allocates nothing.

use std::ops::Range;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use fib::DropReason;
use wire::NodeId;
use wire::tunnel::Fragment;

use super::Frame;

const MAX_OPEN: usize = 64;
const MAX_PIECES: usize = 64;
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Reassembly {
    /// The oldest is first.
    open: Vec<Open>,
    spare: Vec<Vec<u8>>,
}

struct Open {
    name: (NodeId, u32, u16),
    since: Instant,
    pieces: ArrayVec<Range<u16>, MAX_PIECES>,
    missing: usize,
    buffer: Vec<u8>,
}

/// A finished frame.
pub(super) struct Whole(Vec<u8>);

impl Whole {
    pub fn frame(&mut self) -> Frame<'_> {
        let end = self.0.len();
        Frame::new(&mut self.0, Frame::HEADROOM..end)
    }
}

impl Reassembly {
    /// Returns the frame if this piece finishes it, and how many others were given up.
    pub fn add(
        &mut self,
        now: Instant,
        fragment: Fragment,
        data: &[u8],
    ) -> (Result<Option<Whole>, DropReason>, usize) {
        let name = (fragment.splitter, fragment.id, fragment.total);
        let stale = self.open.iter().take_while(|open| now > open.since + PATIENCE).count();
        let known = self.open[stale..].iter().rposition(|open| open.name == name);
        let abandoned = stale.max(usize::from(known.is_none() && self.open.len() == MAX_OPEN));
        self.spare.extend(self.open.drain(..abandoned).map(|open| open.buffer));

        let index = known.unwrap_or_else(|| {
            let missing = usize::from(fragment.total);
            let mut buffer = self.spare.pop().unwrap_or_default();
            buffer.resize(Frame::HEADROOM + missing, 0);
            self.open.push(Open { name, since: now, pieces: ArrayVec::new(), missing, buffer });
            self.open.len() - 1
        });
        let finished = self.open[index].fill(fragment.offset, data);
        (finished.map(|done| done.then(|| Whole(self.open.remove(index).buffer))), abandoned)
    }

    pub fn recycle(&mut self, whole: Whole) {
        self.spare.push(whole.0);
    }
}

impl Open {
    /// Overlap is refused, so a full count means that no byte of an earlier frame is left.
    fn fill(&mut self, offset: u16, data: &[u8]) -> Result<bool, DropReason> {
        let piece = offset..offset + data.len() as u16;
        let overlaps = self.pieces.iter().any(|had| had.start < piece.end && piece.start < had.end);
        if overlaps || self.pieces.try_push(piece).is_err() {
            return Err(DropReason::Reassembly);
        }
        self.buffer[Frame::HEADROOM + usize::from(offset)..][..data.len()].copy_from_slice(data);
        self.missing -= data.len();
        Ok(self.missing == 0)
    }
}
