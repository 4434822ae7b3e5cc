//! The counters that `rbridge show loadng counters` lists.

use std::fmt;

use wire::loadng::Kind;

/// A counter of messages or events. `docs/loadng.md` explains each one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Counter {
    Sent(Kind),
    Received(Kind),
    Malformed,
    UnknownType,
    Unauthenticated,
    WrongTime,
    Blacklisted,
    Duplicate,
    Stale,
    Unacknowledged,
    OverLimit,
    Found,
    NotFound,
    NoWayBack,
}

impl fmt::Display for Counter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sent(kind) => return write!(f, "{}_sent", kind.name()),
            Self::Received(kind) => return write!(f, "{}_received", kind.name()),
            Self::Malformed => "malformed",
            Self::UnknownType => "unknown_type",
            Self::Unauthenticated => "unauthenticated",
            Self::WrongTime => "wrong_time",
            Self::Blacklisted => "blacklisted",
            Self::Duplicate => "duplicate",
            Self::Stale => "stale",
            Self::Unacknowledged => "unacknowledged",
            Self::OverLimit => "over_limit",
            Self::Found => "found",
            Self::NotFound => "not_found",
            Self::NoWayBack => "no_way_back",
        })
    }
}
