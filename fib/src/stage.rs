//! The steps of forwarding, as a trace names them in both engines.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Access = 1,
    Transit,
    Route,
    Stream,
    Snoop,
    Flood,
    Push,
    Switch,
    Pop,
    Reassemble,
    Bridge,
    Echo,
}

impl Stage {
    pub const ALL: [Self; 12] = [
        Self::Access,
        Self::Transit,
        Self::Route,
        Self::Stream,
        Self::Snoop,
        Self::Flood,
        Self::Push,
        Self::Switch,
        Self::Pop,
        Self::Reassemble,
        Self::Bridge,
        Self::Echo,
    ];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// XDP shifts each stage's number into the low byte of a word.
    pub fn unpack_all(bits: u64) -> Vec<Self> {
        let stage = |number: u8| Self::ALL.into_iter().find(|it| *it as u8 == number);
        bits.to_be_bytes().into_iter().filter_map(stage).collect()
    }
}
