//! What the watching program says of a frame.

/// The header of one report. The frame's first bytes follow it.
#[derive(Clone, Copy, Debug, zerocopy::FromBytes)]
#[repr(C)]
pub struct Report {
    /// The time of the report, by the monotonic clock.
    pub nanoseconds: u64,
    /// The stages that the frame passed, a byte each, with the last in the low byte. Ignored for a
    /// frame that is leaving.
    pub stages: u64,
    pub len: u32,
    /// The number of reports that this CPU lost to a full ring since its last report.
    pub missed: u32,
    pub port: u16,
    /// The egress port, or `MAX_PORTS` if the frame was not sent.
    pub egress: u16,
    /// The slot of the counter that says what became of the frame.
    pub outcome: u16,
    pub is_leaving: u16,
}
