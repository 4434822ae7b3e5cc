//! The METRIC TLV: its extension is the type, and its value the route's metric.

use super::{METRIC, integrity};
use crate::rfc5444::{self, Tlv};
use crate::{Malformed, require};

const DIMENSIONLESS: u8 = 1;
/// The first of the experimental types.
const WEAK_LINKS: u8 = 252;

/// Of two routes with metrics of one type, the lower wins, and then the one with fewer hops.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Metric {
    HopCount,
    /// The sum of the links' costs, which is finite and not negative.
    Additive(f32),
    /// How many of the links are weak.
    WeakLinks(u8),
}

impl Metric {
    /// A metric of an unknown type or length counts as hop count (11.2).
    pub(super) fn read(tlv: &Tlv) -> Result<Self, Malformed> {
        match (tlv.extension(), tlv.value()) {
            (DIMENSIONLESS, &[a, b, c, d]) => {
                let sum = f32::from_be_bytes([a, b, c, d]);
                require(sum.is_finite() && sum >= 0.0).map(|()| Self::Additive(sum))
            }
            (WEAK_LINKS, &[count]) => Ok(Self::WeakLinks(count)),
            _ => Ok(Self::HopCount),
        }
    }

    pub(super) fn tlv(self) -> Option<Tlv> {
        match self {
            Self::HopCount => None,
            Self::Additive(sum) => Some(Tlv::new(METRIC, DIMENSIONLESS, &sum.to_be_bytes())),
            Self::WeakLinks(count) => Some(Tlv::new(METRIC, WEAK_LINKS, &[count])),
        }
    }

    /// Writes this metric into `raw`. Any type but hop count must match that of the METRIC TLV.
    pub(super) fn rewrite(self, raw: &mut rfc5444::Message) {
        let Some(at) = raw.tlvs.iter().position(|tlv| tlv.kind == METRIC) else { return };
        match self.tlv() {
            Some(new) => {
                raw.tlvs[at].value_mut().iter_mut().zip(new.value()).for_each(|(to, it)| *to = *it);
            }
            // Hop count has no TLV, but removing the TLV would break the integrity check.
            None if integrity::is_sealed(raw) => raw.tlvs[at].blank(),
            None => drop(raw.tlvs.remove(at)),
        }
    }
}
