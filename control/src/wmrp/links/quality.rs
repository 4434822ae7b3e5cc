//! How much a link loses, judged from probes. A probe goes out and comes back, so
//! it measures both directions.
//!
//! A long average is steady but slow. So two cumulative sums (Page's test) watch
//! for a link that has become much worse or much better, and start the average again.

/// With this many probes the average is trusted.
const TRUSTED_PROBES: f32 = 128.0;
/// The average covers about this many of the latest probes.
const WINDOW: f32 = 1024.0;
/// With fewer probes than this, neither the cost nor the usability changes.
const MIN_PROBES: f32 = 24.0;
/// The logarithm of the odds at which a change, or a poor link, is accepted: a million to one.
const CERTAINTY: f32 = 13.8;
/// The cost follows the average only once the average is off by this factor.
const HYSTERESIS: f32 = 1.14;
/// A link that delivers this share or more counts as clean.
const CLEAN: f32 = 0.97;
/// A link in use that delivers less than this share is weak. It may lose many frames in a row.
const WEAK_DELIVERY: f32 = 0.5;
/// A link that delivers less than this share is not used until it reaches [`USABLE_DELIVERY`].
const POOR_DELIVERY: f32 = 0.12;
/// A link that delivers this share, there and back, is good enough to use.
pub const USABLE_DELIVERY: f32 = 0.22;

/// The share of flooded messages that may be left for digests to repair.
const MISSED: f32 = 0.02;
const MAX_COPIES: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Quality {
    delivered: f32,
    probes: f32,
    /// Something has been lost, so the link is worth measuring until the average is sure.
    has_lost: bool,
    /// The cumulative sum of the evidence that the link has become much worse.
    worse: f32,
    /// The cumulative sum of the evidence that the link has become much better.
    better: f32,
    /// The share delivered on which the cost is based.
    accepted: f32,
    usable: bool,
}

impl Quality {
    pub const NEW: Self = Self {
        delivered: 0.0,
        probes: 0.0,
        has_lost: false,
        worse: 0.0,
        better: 0.0,
        accepted: 1.0,
        usable: true,
    };

    pub fn record(&mut self, delivered: bool) {
        if self.has_changed(delivered) {
            *self =
                Self { has_lost: true, accepted: self.accepted, usable: self.usable, ..Self::NEW };
        }
        if self.probes >= WINDOW {
            self.delivered -= self.delivered / self.probes;
        } else {
            self.probes += 1.0;
        }
        self.delivered += f32::from(delivered);
        self.has_lost |= !delivered;
        if self.probes >= MIN_PROBES {
            self.conclude();
        }
    }

    fn has_changed(&mut self, delivered: bool) -> bool {
        if self.probes < MIN_PROBES {
            return false;
        }
        let share = self.share().clamp(0.01, 0.995);
        let evidence =
            |other: f32| if delivered { other / share } else { (1.0 - other) / (1.0 - share) }.ln();
        self.worse = (self.worse + evidence(share * 0.5)).max(0.0);
        if share < CLEAN {
            self.better = (self.better + evidence(1.0 - (1.0 - share) / 4.0)).max(0.0);
        }
        self.worse.max(self.better) > CERTAINTY
    }

    fn conclude(&mut self) {
        let share = self.share();
        let noise = (self.accepted * (1.0 - self.accepted) / self.probes).sqrt();
        let factor = share / self.accepted;
        let moved = !(1.0 / HYSTERESIS..=HYSTERESIS).contains(&factor);
        if share >= CLEAN {
            self.accepted =
                if moved || self.probes >= TRUSTED_PROBES { 1.0 } else { self.accepted };
        } else if moved
            && (self.probes == TRUSTED_PROBES || (share - self.accepted).abs() > 3.0 * noise)
        {
            self.accepted = share.max(0.01);
        }
        self.usable = if self.usable { !self.is_surely_poor() } else { share >= USABLE_DELIVERY };
    }

    /// Whether the share is poor, and too low to be the bad luck of a usable link. One usable link
    /// in seven can look poor in its first probes, and would then take minutes to return.
    fn is_surely_poor(&self) -> bool {
        let share: f32 = self.share().max(f32::EPSILON);
        let evidence: f32 = share * (share / USABLE_DELIVERY).ln()
            + (1.0 - share) * ((1.0 - share) / (1.0 - USABLE_DELIVERY)).ln();
        share < POOR_DELIVERY && evidence * self.probes > CERTAINTY
    }

    fn share(&self) -> f32 {
        self.delivered / self.probes
    }

    /// The share of probes lost, if there have been any.
    pub fn loss(&self) -> Option<f32> {
        (self.probes > 0.0).then(|| 1.0 - self.share())
    }

    /// `base` times the cube of the expected transmission count. The count alone would rate a lossy
    /// link far too well, since here nothing below TCP sends a frame again. So a link
    /// that loses a fifth of its probes is as bad as two clean ones.
    pub fn cost(&self, base: u16) -> u16 {
        (f32::from(base) / self.accepted.powi(3)).round() as u16
    }

    /// How many times more unanswered probes this link is allowed than a clean link.
    pub fn timeout_factor(&self) -> f32 {
        let lately = (self.delivered + 8.0) / (self.probes + 8.0);
        self.accepted.min(lately).powi(-2)
    }

    /// How many times to send a frame, so that it nearly always arrives.
    pub fn copies(&self) -> usize {
        let loss_each_way = 1.0 - self.accepted.sqrt();
        (MISSED.log(loss_each_way).ceil() as usize).clamp(1, MAX_COPIES)
    }

    pub fn is_usable(&self) -> bool {
        self.usable
    }

    pub fn is_lossy(&self) -> bool {
        self.accepted < 1.0
    }

    pub fn is_weak(&self) -> bool {
        self.usable && self.has_lost && self.share() < WEAK_DELIVERY
    }

    /// Whether more probes are needed: to measure a loss, or to decide whether the link is poor.
    pub fn is_unsure(&self) -> bool {
        self.has_lost
            && (self.probes < TRUSTED_PROBES || self.usable && self.share() < POOR_DELIVERY)
    }

    /// Whether the link has answered, and has shown almost no loss.
    pub fn is_clean(&self) -> bool {
        self.probes > 0.0 && !self.is_lossy() && !self.is_unsure()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The costs that a link goes through.
    fn costs(
        quality: &mut Quality,
        random: &mut fastrand::Rng,
        share: f32,
        probes: usize,
    ) -> Vec<u16> {
        let mut costs = vec![quality.cost(10)];
        for _ in 0..probes {
            quality.record(random.f32() < share);
            costs.push(quality.cost(10));
        }
        costs.dedup();
        costs
    }

    #[test]
    fn the_cost_follows_a_change_quickly_and_then_holds_still() {
        let mut changes = 0;
        for seed in 0..200 {
            let quality = &mut Quality::NEW.clone();
            let random = &mut fastrand::Rng::with_seed(seed);
            assert_eq!(costs(quality, random, 0.998, 2000), [10]);
            costs(quality, random, 0.5, 200);
            assert!((33..230).contains(&quality.cost(10)), "seed {seed}: {quality:?}");
            changes += costs(quality, random, 0.5, 5000).len() - 1;
            assert_eq!(costs(quality, random, 1.0, 200).last(), Some(&10), "seed {seed}");
        }
        assert!(changes < 200, "{changes}");
    }

    #[test]
    fn bad_luck_does_not_make_a_usable_link_poor_but_a_poor_link_is_found() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut usable, mut poor) = (Quality::NEW, Quality::NEW);
            for _ in 0..1000 {
                usable.record(random.f32() < USABLE_DELIVERY);
                assert!(usable.is_usable(), "seed {seed}: {usable:?}");
            }
            (0..300).for_each(|_| poor.record(random.f32() < 0.03));
            assert!(!poor.is_usable() && !poor.is_unsure(), "seed {seed}: {poor:?}");
        }
    }
}
