//! Ethernet II frames, with up to two VLAN tags.

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Mac, Malformed, split};

pub const HEADER_LEN: usize = 14;
pub const TAG_LEN: usize = 4;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const WMRP: u16 = 0x1234;
pub const RARP: u16 = 0x8035;
pub const CUSTOMER_TAG: u16 = 0x8100;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const SERVICE_TAG: u16 = 0x88a8;

/// A 12-bit VLAN ID. Untagged and priority-tagged frames are in VLAN 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vlan(u16);

impl Vlan {
    pub const NONE: Self = Self(0);
    /// IEEE 802.1Q does not allow this ID on the wire.
    pub const RESERVED: Self = Self(0xfff);

    /// Takes the ID from the low 12 bits of a tag.
    #[inline]
    pub const fn of_tag(tag: u16) -> Self {
        Self(tag & 0xfff)
    }

    #[inline]
    pub const fn get(self) -> u16 {
        self.0
    }
}

/// The first 14 bytes of a frame.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub destination: Mac,
    pub source: Mac,
    pub ether_type: U16,
}

impl Header {
    #[inline]
    pub fn new(destination: Mac, source: Mac, ether_type: u16) -> Self {
        Self { destination, source, ether_type: ether_type.into() }
    }

    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        split(frame)
    }
}

/// A frame, parsed past its VLAN tags.
#[derive(Clone, Copy, Debug)]
pub struct Ethernet<'a> {
    pub destination: Mac,
    pub source: Mac,
    /// The VLAN of the outermost tag.
    pub vlan: Vlan,
    /// The 802.1p priority of the outermost tag, or 0.
    pub priority: u8,
    /// The frame has a service tag or a second tag, so `vlan` alone does not identify its VLAN.
    pub stacked: bool,
    pub ether_type: u16,
    pub header_len: usize,
    pub payload: &'a [u8],
}

impl<'a> Ethernet<'a> {
    #[inline]
    pub fn parse(frame: &'a [u8]) -> Result<Self, Malformed> {
        let (header, payload) = Header::parse(frame)?;
        let mut this = Self {
            destination: header.destination,
            source: header.source,
            vlan: Vlan::NONE,
            priority: 0,
            stacked: false,
            ether_type: header.ether_type.get(),
            header_len: HEADER_LEN,
            payload,
        };
        for depth in 0..2 {
            if !matches!(this.ether_type, CUSTOMER_TAG | SERVICE_TAG) {
                break;
            }
            let ([tag, inner], payload) = split::<[U16; 2]>(this.payload)?;
            if depth == 0 {
                this.vlan = Vlan::of_tag(tag.get());
                this.priority = (tag.get() >> 13) as u8;
            }
            this.stacked = depth > 0 || this.ether_type == SERVICE_TAG;
            this.ether_type = inner.get();
            this.header_len += TAG_LEN;
            this.payload = payload;
        }
        Ok(this)
    }

    /// The MTU that a port needs to send this frame. As in Linux, the first tag does not count.
    #[inline]
    pub fn required_mtu(&self) -> usize {
        self.payload.len() + self.header_len.saturating_sub(HEADER_LEN + TAG_LEN)
    }
}

/// The addresses and the VLAN of a frame that this node builds.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub destination: Mac,
    pub source: Mac,
    pub vlan: Vlan,
}

impl Envelope {
    /// Starts a frame, for the caller to append the payload.
    pub fn begin(self, ether_type: u16) -> Vec<u8> {
        let mut frame = [self.destination.0, self.source.0].concat();
        if self.vlan != Vlan::NONE {
            frame.extend(CUSTOMER_TAG.to_be_bytes());
            frame.extend(self.vlan.get().to_be_bytes());
        }
        frame.extend(ether_type.to_be_bytes());
        frame
    }
}
