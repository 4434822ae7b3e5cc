//! What the watching program says of a frame.

/// The frame's first bytes follow it.
#[derive(Clone, Copy, Debug, zerocopy::FromBytes)]
#[repr(C)]
pub struct Report {
    /// By the monotonic clock.
    pub nanoseconds: u64,
    /// A byte each, with the last lowest. 0 for a frame that is leaving.
    pub stages: u64,
    pub len: u32,
    /// Reports that this CPU had no room for since its last.
    pub missed: u32,
    pub port: u16,
    /// Where it was sent, or the number of ports if nowhere.
    pub egress: u16,
    /// The slot of the counter that says what became of it.
    pub fate: u16,
    pub is_leaving: u16,
}
