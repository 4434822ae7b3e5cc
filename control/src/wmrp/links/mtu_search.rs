//! One search for the largest frame that crosses a link and comes back.
//!
//! The search goes in rounds. A round sends padded probes, the largest first, and ends when the
//! echo of its smallest probe arrives. An echo proves its size. A missing echo proves little,
//! because a radio or a full queue loses large frames more often than small ones. So a new limit
//! is accepted only after many rounds in which that size came back and one byte more did not.

use std::time::{Duration, Instant};

use wire::wmrp::MIN_MTU;

/// A new limit is accepted after this many rounds. Loss alone imitates a limit less than once in 1,000 times.
const CONFIRMATIONS: u8 = 10;
/// Each round cuts the range of possible sizes into this many parts.
const PARTS: u32 = 4;
/// The least time between two rounds.
const ROUND_GAP: Duration = Duration::from_millis(5);
/// The search is given up after this many rounds in a row that time out.
const MAX_TIMEOUTS: u8 = 6;
const MAX_ROUNDS: u16 = 64;

/// What a padded probe's token holds.
#[derive(Clone, Copy)]
pub(super) struct Token {
    /// Random, and the same for a whole search.
    nonce: u32,
    round: u16,
    /// The length of the frame without its Ethernet header.
    pub size: u16,
}

impl From<u64> for Token {
    fn from(word: u64) -> Self {
        Self { nonce: (word >> 32) as u32, round: (word >> 16) as u16, size: word as u16 }
    }
}

impl From<Token> for u64 {
    fn from(token: Token) -> Self {
        Self::from(token.nonce) << 32 | Self::from(token.round) << 16 | Self::from(token.size)
    }
}

pub(super) struct MtuSearch {
    nonce: u32,
    /// The smaller of the two ports' MTUs.
    ceiling: u16,
    /// The result of the last search.
    previous: Option<u16>,
    /// The last result was a limit, which needs no long confirmation if it is found again.
    was_limited: bool,
    /// The largest size that has come back.
    passes: Option<u16>,
    /// The smallest size above `passes` that is missing from a round that ended.
    missing: Option<u16>,
    confirmations: u8,
    round: u16,
    /// The sizes of the current round, the largest first. Empty once the round has ended.
    sizes: Vec<u16>,
    sent_at: Instant,
    timeouts: u8,
}

impl MtuSearch {
    pub fn new(
        now: Instant,
        nonce: u32,
        ceiling: u16,
        previous: Option<u16>,
        was_limited: bool,
    ) -> Self {
        Self {
            nonce,
            ceiling,
            previous,
            was_limited,
            passes: None,
            missing: None,
            confirmations: 0,
            round: 0,
            sizes: Vec::new(),
            sent_at: now,
            timeouts: 0,
        }
    }

    /// When the next round is due. A short probe is taken for lost after `timeout`.
    pub fn due_at(&self, timeout: Duration) -> Instant {
        match self.round {
            0 => self.sent_at,
            _ if self.sizes.is_empty() => self.sent_at + ROUND_GAP,
            _ => self.sent_at + timeout * (1 << self.timeouts),
        }
    }

    /// The probes to send, or `None` if the search is given up.
    pub fn next_round(&mut self, now: Instant) -> Option<Vec<Token>> {
        self.timeouts += u8::from(!self.sizes.is_empty());
        if self.timeouts == MAX_TIMEOUTS || self.round == MAX_ROUNDS {
            return None;
        }
        self.sizes = self.choose_sizes();
        self.round += 1;
        self.sent_at = now;
        let Self { nonce, round, .. } = *self;
        Some(self.sizes.iter().map(|&size| Token { nonce, round, size }).collect())
    }

    fn choose_sizes(&self) -> Vec<u16> {
        let expected = self.previous.unwrap_or(self.ceiling);
        // The first round tries only what is expected, so a link that has not changed costs little.
        let smallest = if self.round == 0 { expected } else { self.passes.unwrap_or(MIN_MTU) };
        let mut sizes = vec![smallest, expected, expected.saturating_add(1)];
        sizes.extend((smallest > expected).then_some(self.ceiling));
        if let Some(missing) = self.missing {
            let range = u32::from(missing - smallest);
            sizes.extend((1..PARTS).map(|part| smallest + (range * part).div_ceil(PARTS) as u16));
        }
        sizes.retain(|size| (smallest..=self.ceiling).contains(size));
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        sizes.dedup();
        sizes
    }

    /// Takes an echo. Returns the link's MTU once that is known.
    pub fn echoed(&mut self, token: Token) -> Option<u16> {
        if token.nonce != self.nonce || !(MIN_MTU..=self.ceiling).contains(&token.size) {
            return None;
        }
        // An echo from an earlier round proves its size too.
        if Some(token.size) > self.passes {
            self.passes = Some(token.size);
            self.confirmations = 0;
            self.missing = self.missing.filter(|missing| *missing > token.size);
        }
        let passes = self.passes?;
        if token.round == self.round && self.sizes.last() == Some(&token.size) {
            let missed = self.sizes.drain(..).rfind(|size| *size > passes);
            self.missing = self.missing.into_iter().chain(missed).min();
            self.timeouts = 0;
            let is_edge = token.size == passes && missed.is_some_and(|size| size - 1 == passes);
            self.confirmations += u8::from(is_edge);
        }
        let needed =
            if self.was_limited && self.previous == Some(passes) { 1 } else { CONFIRMATIONS };
        (passes == self.ceiling || self.confirmations >= needed).then_some(passes)
    }
}
