//! Quality of service: the traffic class of a frame.

use crate::ethernet::{self, Ethernet};

/// One of eight classes, numbered like IP precedence and the 802.1p priority. A tunnel
/// carries it in the traffic class field of its top label (RFC 5462).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TrafficClass(u8);

impl TrafficClass {
    pub const BEST_EFFORT: Self = Self(0);
    /// The highest class that a terminal on an untrusted port can get. The classes above
    /// it share Wi-Fi's voice queue with WMRP.
    pub const HIGHEST_UNTRUSTED: Self = Self(4);
    pub const NETWORK_CONTROL: Self = Self(7);

    /// The 802.11 user priority of each class. Class 2 is best effort, as in RFC 8325, 4.2.8,
    /// and class 5 holds DSCP 46, which is voice (RFC 8325, 4.2.1).
    pub const USER_PRIORITIES: [u8; 8] = [0, 1, 0, 4, 4, 6, 6, 7];
    /// Linux's Wi-Fi stack reads the packet priorities from here on as user priorities.
    /// `pfifo_fast` and `prio` read only the low four bits.
    pub const FIRST_PRIORITY: u32 = 256;

    /// Takes the low three bits.
    #[inline]
    pub const fn from_bits(bits: u8) -> Self {
        Self(bits & 7)
    }

    #[inline]
    pub const fn get(self) -> u8 {
        self.0
    }

    /// The 802.1p priority of the outer tag if it is not 0, and otherwise the top three bits of the DSCP.
    #[inline]
    pub fn of(frame: &Ethernet<'_>) -> Self {
        match (frame.priority, frame.ether_type, frame.payload) {
            (0, ethernet::IPV4, [_, service, ..]) => Self::from_bits(service >> 5),
            (0, ethernet::IPV6, [first, _, ..]) => Self::from_bits(first >> 1),
            (priority, ..) => Self::from_bits(priority),
        }
    }

    /// The priority (`SO_PRIORITY`) that a frame of this class has in the kernel's transmit queue.
    pub const fn priority(self) -> u32 {
        Self::FIRST_PRIORITY + Self::USER_PRIORITIES[self.0 as usize] as u32
    }
}
