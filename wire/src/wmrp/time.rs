//! The two notions of time in a WMRP header.

use std::time::Duration;

/// A duration as a mantissa and an exponent (RFC 3626, 18.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vtime(pub u8);

impl Vtime {
    /// The longest time: 3,968 seconds.
    pub const MAX: Self = Self(0xff);
    /// A sixteenth of the scaling factor C, which is 1/16 s.
    const UNIT_NANOS: u64 = 1_000_000_000 / 256;

    pub const fn duration(self) -> Duration {
        let (mantissa, exponent) = (self.0 as u64 >> 4, self.0 & 0xf);
        Duration::from_nanos(((16 + mantissa) << exponent) * Self::UNIT_NANOS)
    }

    /// The longest time that does not exceed `limit`, if there is one.
    pub fn at_most(limit: Duration) -> Option<Self> {
        let units = limit.min(Self::MAX.duration()).as_nanos() as u64 / Self::UNIT_NANOS;
        let exponent = units.checked_ilog2()?.checked_sub(4)?;
        Some(Self((((units >> exponent) - 16) << 4) as u8 | exponent as u8))
    }
}

/// A Lamport clock. It wraps, so it compares as a serial number (RFC 1982).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clock(pub u32);

impl Clock {
    pub fn is_after(self, other: Self) -> bool {
        match self.0.wrapping_sub(other.0) {
            0x8000_0000 => self.0 > other.0,
            ahead => (ahead as i32) > 0,
        }
    }

    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    #[must_use]
    pub fn latest(self, other: Self) -> Self {
        if other.is_after(self) { other } else { self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn six_seconds_is_134() {
        assert_eq!(Vtime::at_most(Duration::from_secs(6)), Some(Vtime(134)));
        assert_eq!(Vtime::MAX.duration(), Duration::from_secs(3968));
    }

    #[test]
    fn every_vtime_round_trips_and_rounds_down() {
        for vtime in (0..=255).map(Vtime) {
            assert_eq!(Vtime::at_most(vtime.duration()), Some(vtime));
            let less = Vtime::at_most(vtime.duration() - Duration::from_nanos(1));
            assert!(less.is_none_or(|less| less.duration() < vtime.duration()));
        }
    }

    #[test]
    fn clocks_compare_across_the_wrap() {
        assert!(Clock(2).is_after(Clock(u32::MAX)));
        assert!(!Clock(u32::MAX).is_after(Clock(2)));
        assert!(!Clock(7).is_after(Clock(7)));
        assert_ne!(Clock(1).is_after(Clock(0x8000_0001)), Clock(0x8000_0001).is_after(Clock(1)));
    }
}
