//! What is counted, under the same names in both engines.

named! {
    /// A frame counter. `Tx` counters belong to the egress port, all others to the ingress port.
    Counter {
        RxPackets = "rx_packets",
        RxBytes = "rx_bytes",
        TxPackets = "tx_packets",
        TxBytes = "tx_bytes",
        TxQueued = "tx_queued",
        MssClamped = "mss_clamped",
        Pushed = "pushed",
        Switched = "switched",
        Popped = "popped",
        Bridged = "bridged",
        Routed = "routed",
        Multicast = "multicast",
        Flooded = "flooded",
        Fragmented = "fragmented",
        Reassembled = "reassembled",
        ToWorkers = "to_workers",
        ToPacketSocket = "to_packet_socket",
        ToKernel = "to_kernel",
        ToControl = "to_control",
        Echoed = "echoed",
    }
}

named! {
    /// Why a frame was dropped. `docs/commands.md` explains each reason.
    DropReason {
        Malformed = "malformed",
        BadSource = "bad_source",
        NotForUs = "not_for_us",
        CoreFrameOnAccess = "core_frame_on_access",
        SamePort = "same_port",
        UnknownNode = "unknown_node",
        TtlExpired = "ttl_expired",
        ReversePath = "reverse_path",
        NotFlooded = "not_flooded",
        FloodLimit = "flood_limit",
        NoRoute = "no_route",
        Blackhole = "blackhole",
        Scope = "scope",
        Unresolved = "unresolved",
        TooBig = "too_big",
        Reassembly = "reassembly",
        PortDown = "port_down",
        TxFull = "tx_full",
        RxFull = "rx_full",
        ControlFull = "control_full",
        NotNeighbor = "not_neighbor",
        TableFull = "table_full",
        TerminalLimit = "terminal_limit",
        BindingLimit = "binding_limit",
        Untrusted = "untrusted",
        Standby = "standby",
        Unauthenticated = "unauthenticated",
        Replayed = "replayed",
        NoListener = "no_listener",
        GroupRefused = "group_refused",
        TxRefused = "tx_refused",
    }
}

impl Counter {
    #[inline]
    pub const fn slot(self) -> usize {
        self as usize
    }
}

impl DropReason {
    #[inline]
    pub const fn slot(self) -> usize {
        Counter::ALL.len() + self as usize
    }
}

impl From<wire::Malformed> for DropReason {
    #[inline]
    fn from(_: wire::Malformed) -> Self {
        Self::Malformed
    }
}

/// One port's counters in one engine, by slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counters(pub [u64; Self::SLOTS]);

impl Counters {
    pub const SLOTS: usize = Counter::ALL.len() + DropReason::ALL.len();
    pub const ZERO: Self = Self([0; Self::SLOTS]);

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter.slot()]
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.0[reason.slot()]
    }

    pub fn count(&mut self, counter: Counter, amount: usize) {
        self.0[counter.slot()] += amount as u64;
    }

    pub fn count_drop(&mut self, reason: DropReason) {
        self.0[reason.slot()] += 1;
    }

    /// Adds the slots of another CPU or worker.
    pub fn add(&mut self, slots: impl IntoIterator<Item = u64>) {
        for (sum, value) in self.0.iter_mut().zip(slots) {
            *sum += value;
        }
    }
}
