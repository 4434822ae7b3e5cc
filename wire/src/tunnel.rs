//! Data frames on the core: an Ethernet pseudowire (RFC 4448) labelled with node IDs.
//!
//! After the outer Ethernet header come the egress label, the ingress label and
//! a control word (RFC 4385). A fragment has a [`Fragment`] header next.
//! A [`Ping`](crate::ping::Ping) has an associated channel header for its control word.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::qos::TrafficClass;
use crate::{Mac, Malformed, NodeId, ethernet, require, split};

/// What a tunnel adds to a terminal's frame.
pub const OVERHEAD: usize = 26;
pub const FRAGMENT_HEADER_LEN: usize = 12;
pub const INITIAL_TTL: u8 = 255;
/// The egress label of frames that follow the distribution tree.
pub const TREE_LABEL: u32 = 0xf_ffff;

const BOTTOM_OF_STACK: u32 = 1 << 8;
/// An associated channel (RFC 4385, 5) of a type that is set aside for experiments (RFC 5586, 10).
pub const PING_CHANNEL: u32 = 0x1000_7ff8;
const INSPECT_FLAG: u32 = 1 << 24;
/// The two FRG bits of the control word, with the meaning of RFC 4623, 4.1.
const NOT_FIRST: u32 = 1 << 23;
const NOT_LAST: u32 = 1 << 22;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Layout {
    ethernet: ethernet::Header,
    egress: U32,
    ingress: U32,
    control: U32,
}

/// The labels and the control word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tunnel {
    /// A node ID or [`TREE_LABEL`].
    pub egress: u32,
    pub ttl: u8,
    pub class: TrafficClass,
    pub ingress: NodeId,
    /// The flow hash, by which all frames of one flow take the same equal-cost path.
    pub flow: u8,
    /// The tunnel carries a ping between Rbridges, and not a terminal's frame.
    pub ping: bool,
    /// The egress node should snoop on this frame as well as deliver it.
    pub inspect: bool,
    /// A [`Fragment`] header follows.
    pub fragmented: bool,
}

impl Tunnel {
    #[inline]
    pub fn new(egress: u32, ingress: NodeId) -> Self {
        Self {
            egress,
            ttl: INITIAL_TTL,
            class: TrafficClass::BEST_EFFORT,
            ingress,
            flow: u8::MAX,
            ping: false,
            inspect: false,
            fragmented: false,
        }
    }

    /// Reads a frame from its outer Ethernet header on. Returns what the tunnel carries.
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (raw, payload) = split::<Layout>(frame)?;
        let (egress, ingress, control) = (raw.egress.get(), raw.ingress.get(), raw.control.get());
        let ping = control == PING_CHANNEL;
        require(raw.ethernet.ether_type == ethernet::MPLS && (control >> 28 == 0 || ping))?;
        require(egress & BOTTOM_OF_STACK == 0 && ingress & BOTTOM_OF_STACK != 0)?;
        let tunnel = Self {
            egress: egress >> 12,
            ttl: egress as u8,
            class: TrafficClass::from_bits((egress >> 9) as u8),
            ingress: NodeId::new(ingress >> 12).ok_or(Malformed)?,
            flow: ingress as u8,
            ping,
            inspect: control & INSPECT_FLAG != 0,
            fragmented: control & (NOT_FIRST | NOT_LAST) != 0,
        };
        Ok((tunnel, payload))
    }

    /// The ingress node and the flow, which together choose among equal paths.
    #[inline]
    pub fn bottom_label(&self) -> u32 {
        self.ingress.get() << 12 | BOTTOM_OF_STACK | u32::from(self.flow)
    }

    /// The header of a whole frame.
    #[inline]
    pub fn header(&self, destination: Mac, source: Mac) -> [u8; OVERHEAD] {
        self.encode(destination, source, 0)
    }

    /// The headers of a fragment with `len` bytes of data.
    pub fn fragment_header(
        &self,
        destination: Mac,
        source: Mac,
        fragment: Fragment,
        len: usize,
    ) -> [u8; OVERHEAD + FRAGMENT_HEADER_LEN] {
        let first = fragment.offset == 0;
        let last = usize::from(fragment.offset) + len == usize::from(fragment.total);
        let position = (u32::from(!first) * NOT_FIRST) | (u32::from(!last) * NOT_LAST);
        let raw = FragmentLayout {
            splitter: fragment.splitter.get().into(),
            id: fragment.id.into(),
            offset: fragment.offset.into(),
            total: fragment.total.into(),
        };
        let mut header = [0; OVERHEAD + FRAGMENT_HEADER_LEN];
        header[..OVERHEAD].copy_from_slice(&self.encode(destination, source, position));
        header[OVERHEAD..].copy_from_slice(raw.as_bytes());
        header
    }

    #[inline]
    fn encode(&self, destination: Mac, source: Mac, position: u32) -> [u8; OVERHEAD] {
        let flags = position | (u32::from(self.inspect) * INSPECT_FLAG);
        zerocopy::transmute!(Layout {
            ethernet: ethernet::Header::new(destination, source, ethernet::MPLS),
            egress: (self.egress << 12 | u32::from(self.class.get()) << 9 | u32::from(self.ttl))
                .into(),
            ingress: self.bottom_label().into(),
            control: if self.ping { PING_CHANNEL } else { flags }.into(),
        })
    }

    /// Sets the outer MAC addresses and the TTL of a parsed frame, and changes nothing else.
    #[inline]
    pub fn rewrite(frame: &mut [u8], destination: Mac, source: Mac, ttl: u8) {
        frame[..6].copy_from_slice(&destination.0);
        frame[6..12].copy_from_slice(&source.0);
        frame[ethernet::HEADER_LEN + 3] = ttl;
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct FragmentLayout {
    splitter: U32,
    id: U32,
    offset: U16,
    total: U16,
}

/// A fragment's header. It has an offset, so that a later hop can split the fragment again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// The node that first split the frame.
    pub splitter: NodeId,
    /// The number that the splitter gave the frame.
    pub id: u32,
    pub offset: u16,
    /// The length of the whole frame.
    pub total: u16,
}

impl Fragment {
    /// Returns the header and the data, which must be shorter than the whole frame and not empty.
    pub fn parse(payload: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (raw, data) = split::<FragmentLayout>(payload)?;
        let (offset, total) = (raw.offset.get(), raw.total.get());
        require((1..total.into()).contains(&data.len()))?;
        require(usize::from(offset) + data.len() <= total.into())?;
        let splitter = NodeId::new(raw.splitter.get()).ok_or(Malformed)?;
        Ok((Self { splitter, id: raw.id.get(), offset, total }, data))
    }
}
