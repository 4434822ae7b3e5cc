//! Bytes, read as a series of choices.

use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::Ipv6Net;

use crate::plan;

/// Values come mostly from small pools, so that they often coincide, and from the edges of their
/// ranges. Past its end the input reads as zeros.
pub struct Input<'a>(pub &'a [u8]);

impl Input<'_> {
    /// Makes a few changes, of the kinds that parsers get wrong.
    pub fn damage(&mut self, bytes: &mut Vec<u8>) {
        for _ in 0..=self.below(3) {
            let at = usize::from(u16::from_le_bytes(self.array())) % (bytes.len() + 1);
            let end = bytes.len().min(at + 1 + usize::from(self.below(32)));
            match (self.below(10), bytes.get_mut(at)) {
                (0..3, Some(byte)) => *byte = self.boundary_u8(),
                (3..5, Some(byte)) => *byte ^= 1 << self.below(8),
                (5, Some(byte)) => *byte = byte.wrapping_add(self.pick(&[1, u8::MAX])),
                (6, _) => bytes.truncate(at),
                (7, _) => drop(bytes.drain(at..end)),
                (8, _) => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
                _ => drop(bytes.splice(at..at, self.list(8, Self::byte))),
            }
        }
    }

    pub(crate) fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.byte())
    }

    pub(crate) fn below(&mut self, limit: u8) -> u8 {
        self.byte() % limit
    }

    pub(crate) fn flag(&mut self) -> bool {
        self.below(2) == 1
    }

    pub(crate) fn rarely(&mut self) -> bool {
        self.below(8) == 7
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    pub(crate) fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.flag().then(|| make(self))
    }

    pub(crate) fn list<T>(&mut self, most: u8, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.below(most + 1)).map(|_| make(self)).collect()
    }

    /// A value near zero, the middle or the top of a field of this many bits, or else anywhere in it.
    pub(crate) fn boundary(&mut self, bits: u32) -> u32 {
        let choice = u32::from(self.byte());
        let top = u32::MAX >> (32 - bits);
        match choice % 8 {
            0..4 => (choice / 8) & top,
            4 => top - choice / 64,
            5 => top / 2 - 1 + choice / 64,
            6 => choice & top,
            _ => u32::from_be_bytes(self.array()) & top,
        }
    }

    pub(crate) fn boundary_u8(&mut self) -> u8 {
        self.boundary(8) as u8
    }

    pub(crate) fn boundary_u16(&mut self) -> u16 {
        self.boundary(16) as u16
    }

    /// A power of two of milliseconds.
    pub(crate) fn duration(&mut self, longest: Duration) -> Duration {
        Duration::from_millis(1 << self.below(longest.as_millis().ilog2() as u8 + 1))
    }

    /// One of the network's nodes, or a station that is not there.
    pub(crate) fn host(&mut self) -> u8 {
        1 + self.below(6)
    }

    pub(crate) fn address(&mut self) -> Ipv6Addr {
        match self.below(16) {
            0..11 => plan::address(self.below(6), self.host()),
            11 | 12 => plan::link_local(self.host()),
            13 => self.group(),
            14 => self.pick(&[Ipv6Addr::UNSPECIFIED, Ipv6Addr::LOCALHOST]),
            _ => self.array::<16>().into(),
        }
    }

    pub(crate) fn group(&mut self) -> Ipv6Addr {
        let first = self.pick(&[0xff05, 0xff05, 0xff0e, 0xff3e, 0xff02, 0xff01]);
        Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, self.host().into())
    }

    pub(crate) fn prefix(&mut self) -> Ipv6Net {
        let len = self.pick(&[64, 64, 128, 128, 127, 126, 48, 31, 16, 1, 0]);
        Ipv6Net::new_assert(self.address(), len).trunc()
    }
}
