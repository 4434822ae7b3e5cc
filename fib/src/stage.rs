//! The steps of forwarding, as a trace names them in both engines.

named! {
    Stage {
        Access = "access",
        Transit = "transit",
        Route = "route",
        Stream = "stream",
        Snoop = "snoop",
        Flood = "flood",
        Push = "push",
        Switch = "switch",
        Pop = "pop",
        Reassemble = "reassemble",
        Bridge = "bridge",
        Echo = "echo",
    }
}

impl Stage {
    /// The stage's number in the XDP program, where 0 means no stage.
    pub fn number(self) -> u8 {
        self as u8 + 1
    }

    /// XDP shifts each stage's number into the low byte of a word.
    pub fn unpack_all(bits: u64) -> Vec<Self> {
        let stage = |number: u8| Self::ALL.iter().copied().find(|it| it.number() == number);
        bits.to_be_bytes().into_iter().filter_map(stage).collect()
    }
}
