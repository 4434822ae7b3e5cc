//! Source filters, and how they combine.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

/// The sources from which a group is wanted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filter {
    /// Only these sources.
    Include(BTreeSet<Ipv6Addr>),
    /// All but these sources.
    Exclude(BTreeSet<Ipv6Addr>),
}

impl Filter {
    /// Nobody listens.
    pub const NONE: Self = Self::Include(BTreeSet::new());
    /// Every source is wanted.
    pub const ANY: Self = Self::Exclude(BTreeSet::new());

    pub fn admits(&self, source: Ipv6Addr) -> bool {
        self.sources().contains(&source) != self.excludes()
    }

    /// The filter that admits what either does (4.2; RFC 4605, 4.1).
    #[must_use]
    pub fn merge(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Include(a), Self::Include(b)) => Self::Include(a | b),
            (Self::Exclude(a), Self::Exclude(b)) => Self::Exclude(a & b),
            (Self::Include(wanted), Self::Exclude(unwanted))
            | (Self::Exclude(unwanted), Self::Include(wanted)) => Self::Exclude(unwanted - wanted),
        }
    }

    /// Whether the mode is EXCLUDE, so that sources which are not listed are admitted.
    pub fn excludes(&self) -> bool {
        matches!(self, Self::Exclude(_))
    }

    /// The source list, in either mode.
    pub fn sources(&self) -> &BTreeSet<Ipv6Addr> {
        let (Self::Include(sources) | Self::Exclude(sources)) = self;
        sources
    }
}
