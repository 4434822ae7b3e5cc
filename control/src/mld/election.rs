//! Who the querier is, and when General Queries are due (7.6.2).

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use wire::mld::Query;

use super::config::{Settings, Timing};

/// The least time between two General Queries that are out of turn.
const EXTRA_QUERY_GAP: Duration = Duration::from_millis(500);

pub(super) enum Election {
    Won(Schedule),
    Lost { querier: Ipv6Addr, until: Instant, robustness: u8, query_interval: Duration },
}

pub(super) struct Schedule {
    query_at: Instant,
    startup_queries_left: u8,
    /// The response delay of a query that is wanted out of turn.
    extra: Option<Duration>,
    extra_allowed: Instant,
}

impl Election {
    /// Every router begins as querier.
    pub fn start(settings: &Settings, now: Instant) -> Self {
        Self::Won(Schedule {
            query_at: now,
            startup_queries_left: settings.robustness,
            extra: None,
            extra_allowed: now,
        })
    }

    pub fn is_won(&self) -> bool {
        matches!(self, Self::Won(_))
    }

    pub fn timing(&self, settings: &Settings) -> Timing {
        match *self {
            Self::Won(_) => Timing::new(settings, 0, Duration::ZERO),
            Self::Lost { robustness, query_interval, .. } => {
                Timing::new(settings, robustness, query_interval)
            }
        }
    }

    /// Only a query that beats ours has its QRV and QQI adopted. Otherwise any router that
    /// starts up would replace the querier's own settings, which would then spread.
    pub fn receive_query(
        &mut self,
        settings: &Settings,
        now: Instant,
        own: Ipv6Addr,
        sender: Ipv6Addr,
        query: &Query,
    ) {
        // The interface ID decides.
        let rank = |address: Ipv6Addr| address.to_bits().rotate_left(64);
        if rank(sender) < rank(own) {
            let (robustness, query_interval) = (query.robustness, query.interval);
            let until =
                now + Timing::new(settings, robustness, query_interval).other_querier_timeout();
            *self = Self::Lost { querier: sender, until, robustness, query_interval };
        } else if query.group.is_none() {
            // The sender forwards a second copy of each stream until it hears that it has lost.
            self.query_soon(settings.query_response_interval);
        }
    }

    /// Asks for a General Query out of turn, if we are the querier.
    pub fn query_soon(&mut self, delay: Duration) {
        if let Self::Won(Schedule { extra, .. }) = self {
            *extra = Some(extra.map_or(delay, |pending| pending.min(delay)));
        }
    }

    /// Keeps the next query within the query interval, which may have been shortened.
    pub fn follow_settings(&mut self, settings: &Settings, now: Instant) {
        if let Self::Won(schedule) = self {
            schedule.query_at = schedule.query_at.min(now + settings.query_interval);
        }
    }

    /// Returns the response delay of a General Query, if one is to be sent now.
    pub fn advance(&mut self, settings: &Settings, now: Instant) -> Option<Duration> {
        if matches!(*self, Self::Lost { until, .. } if until <= now) {
            // With start-up queries: what we know of the listeners is about to expire.
            *self = Self::start(settings, now);
        }
        let Self::Won(schedule) = self else { return None };
        if schedule.query_at <= now {
            schedule.startup_queries_left = schedule.startup_queries_left.saturating_sub(1);
            // The Startup Query Interval (9.6).
            let divisor = if schedule.startup_queries_left > 0 { 4 } else { 1 };
            schedule.query_at = now + settings.query_interval / divisor;
            return Some(schedule.extra.take().unwrap_or(settings.query_response_interval));
        }
        let delay = schedule.extra.take_if(|_| schedule.extra_allowed <= now)?;
        schedule.extra_allowed = now + EXTRA_QUERY_GAP;
        Some(delay)
    }

    pub fn deadline(&self) -> Instant {
        match self {
            Self::Won(it) if it.extra.is_some() => it.query_at.min(it.extra_allowed),
            Self::Won(it) => it.query_at,
            Self::Lost { until, .. } => *until,
        }
    }
}
