//! Deciding from a port's counters whether the port works, and what to try if it does not.
//!
//! The counters are read at intervals. No conclusion rests on a single interval, because
//! a driver that is being reset fails for a moment, and counters are not read at one instant.

use dataplane::{HealthCounters, QueueReason};
use runtime::netlink::DeviceCounters;

/// The program has stopped if frames arrived in this many intervals, and it saw none of them.
const UNSEEN_INTERVALS: u8 = 2;
/// A port uses the kernel's queue after refusals in this many intervals.
const REFUSING_INTERVALS: u8 = 3;
/// Refusals are forgotten after this many intervals without one, which is a minute.
const REFUSAL_MEMORY: u8 = 120;
/// A device counts as broken after it has dropped its frames in this many intervals in a row.
const DROPPING_INTERVALS: u8 = 3;
/// A device that drops less than this share of its frames is only overloaded.
const DROPPED_PERCENT: u64 = 95;
/// Generic XDP is used after the program has stopped this often without seeing a frame in between.
const MAX_PROGRAM_STOPS: u8 = 3;
/// Watching what a driver does with redirects slows forwarding. So a port that gets redirects is
/// watched for only this many intervals at a time.
const SAMPLE_INTERVALS: u8 = 4;
/// After a sign of trouble, the port is watched for this many intervals.
const SUSPICIOUS_INTERVALS: u8 = 20;
/// After it has been watched, a healthy port is not watched for this many intervals.
const REST_INTERVALS: u8 = 60;

#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub counters: HealthCounters,
    pub device: DeviceCounters,
}

/// How the port was served during the interval.
#[derive(Clone, Copy)]
pub struct PortSetup {
    /// The driver runs the program. The kernel itself runs a generic program, and cannot lose it.
    pub is_native: bool,
    /// The port's frames go straight to the driver, and the kernel's queue would be a different way.
    pub can_fall_back: bool,
    /// The port's driver is known to refuse the redirects of some of this box's CPUs.
    pub refuses_some_cpus: bool,
}

/// The conclusions about one interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diagnosis {
    /// The driver does not run the program now, so the port must be opened again.
    pub needs_program: bool,
    /// The driver has lost the program at least once.
    pub has_lost_program: bool,
    /// Attaching the program again has not helped, so the port must use generic XDP.
    pub ignores_native_xdp: bool,
    /// Why frames must not go straight to the driver.
    pub failure: Option<QueueReason>,
    /// The device drops what it is given, in every way that was tried.
    pub drops_everything: bool,
}

#[derive(Clone, Default)]
pub struct Monitor {
    pub diagnosis: Diagnosis,
    last: Option<Reading>,
    unseen_intervals: u8,
    refusing_intervals: u8,
    intervals_since_refusal: u8,
    dropping_intervals: u8,
    /// How often the program has stopped since it last saw a frame.
    program_stops: u8,
    /// How many frames the program had seen when it last stopped.
    seen_at_last_stop: u64,
    /// The intervals that are left of watching the driver, and of the rest after that.
    sample_clock: u8,
}

impl Monitor {
    /// The port has changed, so what was concluded about sending may no longer hold.
    pub fn reset(&mut self) {
        let Diagnosis { has_lost_program, ignores_native_xdp, .. } = self.diagnosis;
        let diagnosis = Diagnosis { has_lost_program, ignores_native_xdp, ..Diagnosis::default() };
        *self = Self {
            diagnosis,
            program_stops: self.program_stops,
            seen_at_last_stop: self.seen_at_last_stop,
            ..Self::default()
        };
    }

    pub fn read(&mut self, now: Reading, setup: PortSetup) {
        let Some(last) = self.last.replace(now) else { return };
        let delta = |of: fn(&Reading) -> u64| of(&now).saturating_sub(of(&last));

        if delta(|it| it.counters.seen_by_xdp) > 0 {
            self.unseen_intervals = 0;
        } else if setup.is_native && delta(|it| it.counters.reached_stack) > 0 {
            // Frames between two macvlans reach the stack too, but the device does not count them.
            self.note_unseen_frames(delta(|it| it.device.received) > 0, now.counters.seen_by_xdp);
        }
        self.intervals_since_refusal = self.intervals_since_refusal.saturating_add(1);
        if delta(|it| it.counters.redirects.refused) > 0 {
            self.note_refusal(now.counters.redirects.error);
        } else if let tx_attempts @ 1.. = delta(|it| it.counters.tx_attempts) {
            // Only some drivers count a failed redirect among their own drops.
            let dropped =
                delta(|it| it.device.unsent).max(delta(|it| it.counters.redirects.no_room));
            self.note_sending(dropped * 100 >= tx_attempts * DROPPED_PERCENT, setup);
        }

        self.sample_clock = self.sample_clock.saturating_sub(1);
        if delta(|it| it.counters.redirected) > 0 {
            let has_trouble =
                self.dropping_intervals > 0 || delta(|it| it.counters.redirects.refused) > 0;
            if has_trouble || setup.refuses_some_cpus {
                self.sample_clock = REST_INTERVALS + SUSPICIOUS_INTERVALS;
            } else if self.sample_clock == 0 {
                self.sample_clock = REST_INTERVALS + SAMPLE_INTERVALS;
            }
        }
    }

    /// Whether the next interval's counters must include what the driver does not send.
    pub fn wants_driver_watched(&self) -> bool {
        self.sample_clock > REST_INTERVALS
    }

    fn note_unseen_frames(&mut self, came_from_link: bool, seen_by_xdp: u64) {
        self.unseen_intervals += u8::from(came_from_link);
        if self.unseen_intervals >= UNSEEN_INTERVALS {
            // The total also has the frames that came between a reopening and the next reading.
            if std::mem::replace(&mut self.seen_at_last_stop, seen_by_xdp) != seen_by_xdp {
                self.program_stops = 0;
            }
            self.unseen_intervals = 0;
            self.program_stops = self.program_stops.saturating_add(1);
            (self.diagnosis.needs_program, self.diagnosis.has_lost_program) = (true, true);
            self.diagnosis.ignores_native_xdp |= self.program_stops >= MAX_PROGRAM_STOPS;
        }
    }

    fn note_refusal(&mut self, error: i32) {
        if std::mem::take(&mut self.intervals_since_refusal) > REFUSAL_MEMORY {
            self.refusing_intervals = 0;
        }
        self.refusing_intervals = self.refusing_intervals.saturating_add(1);
        if self.refusing_intervals >= REFUSING_INTERVALS {
            self.diagnosis.failure.get_or_insert(QueueReason::Refused(error));
        }
    }

    fn note_sending(&mut self, is_dropping: bool, setup: PortSetup) {
        let Diagnosis { failure, drops_everything, .. } = &mut self.diagnosis;
        if !is_dropping {
            self.dropping_intervals = 0;
            *drops_everything = false;
            return;
        }
        self.dropping_intervals += u8::from(!*drops_everything);
        if self.dropping_intervals < DROPPING_INTERVALS {
            return;
        }
        self.dropping_intervals = 0;
        if !setup.can_fall_back {
            // The way out was not the cause, so the port may have its faster way back.
            failure.take_if(|it| *it == QueueReason::Dropped);
            *drops_everything = true;
        } else {
            *failure = Some(QueueReason::Dropped);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A native port that follows the monitor's diagnosis.
    #[derive(Default)]
    struct Port {
        monitor: Monitor,
        totals: Reading,
    }

    impl Port {
        fn new() -> Self {
            let mut port = Self::default();
            port.pass(1, |_| {});
            port
        }

        fn pass(&mut self, intervals: usize, change: impl Fn(&mut Reading)) -> Diagnosis {
            for _ in 0..intervals {
                change(&mut self.totals);
                let Diagnosis { ignores_native_xdp, failure, .. } = &self.monitor.diagnosis;
                let setup = PortSetup {
                    is_native: !ignores_native_xdp,
                    can_fall_back: failure.is_none(),
                    refuses_some_cpus: false,
                };
                self.monitor.read(self.totals, setup);
            }
            self.monitor.diagnosis.clone()
        }

        fn reopen(&mut self) {
            self.monitor.reset();
            self.pass(1, |_| {});
        }
    }

    fn unseen(totals: &mut Reading) {
        totals.counters.reached_stack += 1;
        totals.device.received += 1;
    }

    fn seen(totals: &mut Reading) {
        unseen(totals);
        totals.counters.seen_by_xdp += 1;
    }

    fn refused(totals: &mut Reading) {
        totals.counters.tx_attempts += 1;
        totals.counters.redirects.refused += 1;
        totals.counters.redirects.error = nix::libc::ENXIO;
    }

    fn dropping(percent: u64) -> impl Fn(&mut Reading) {
        move |totals| {
            totals.counters.tx_attempts += 100;
            totals.device.unsent += percent;
        }
    }

    #[test]
    fn a_program_that_sees_none_of_the_frames_is_attached_again() {
        let mut port = Port::new();
        assert!(!port.pass(1, unseen).needs_program);
        assert!(!port.pass(20, |_| {}).needs_program);
        assert!(port.pass(1, unseen).needs_program);
    }

    #[test]
    fn frames_that_xdp_cannot_have_missed_are_no_evidence() {
        let mut port = Port::new();
        port.pass(20, |totals| totals.counters.reached_stack += 1);
        port.pass(20, |totals| totals.device.received += 1);
        for _ in 0..20 {
            port.pass(1, seen);
            port.pass(1, unseen);
        }
        assert_eq!(port.monitor.diagnosis, Diagnosis::default());
    }

    #[test]
    fn only_a_driver_that_never_runs_the_program_gets_generic_xdp() {
        let mut port = Port::new();
        for _ in 0..10 {
            port.pass(1, seen);
            assert!(!port.pass(2, unseen).ignores_native_xdp);
            port.reopen();
        }
        assert!(!port.pass(2, unseen).ignores_native_xdp);
        port.reopen();
        assert!(port.pass(2, unseen).ignores_native_xdp);
        port.reopen();
        assert!(!port.pass(20, unseen).needs_program);
    }

    #[test]
    fn frames_that_are_seen_before_the_first_reading_show_that_the_program_ran() {
        let mut port = Port::new();
        for _ in 0..10 {
            assert!(!port.pass(2, unseen).ignores_native_xdp);
            port.monitor.reset();
            port.pass(1, seen);
        }
    }

    #[test]
    fn refusals_select_the_kernels_queue_until_the_port_changes() {
        let mut port = Port::new();
        assert_eq!(port.pass(2, refused).failure, None);
        port.pass(200, dropping(0));
        assert_eq!(port.pass(2, refused).failure, None);
        port.pass(20, dropping(0));
        let failure = Some(QueueReason::Refused(nix::libc::ENXIO));
        assert_eq!(port.pass(1, refused).failure, failure);
        assert_eq!(port.pass(20, dropping(0)).failure, failure);
        port.reopen();
        assert_eq!(port.pass(1, refused).failure, None);
    }

    #[test]
    fn a_healthy_driver_is_watched_now_and_then_and_one_that_refuses_all_the_time() {
        let watched = |change: fn(&mut Reading)| {
            let mut port = Port::new();
            let after_each = (0..640).filter(|_| {
                port.pass(1, |totals| {
                    totals.counters.redirected += 1;
                    change(totals)
                });
                port.monitor.wants_driver_watched()
            });
            after_each.count()
        };
        assert_eq!((watched(|_| {}), watched(refused)), (40, 640));
        let mut idle = Port::new();
        idle.pass(1, seen);
        assert!(!idle.monitor.wants_driver_watched());
    }

    #[test]
    fn an_overloaded_device_keeps_its_way_out() {
        assert_eq!(Port::new().pass(20, dropping(90)), Diagnosis::default());
    }

    #[test]
    fn a_device_that_drops_everything_gets_the_kernels_queue_only_if_that_helps() {
        let (mut helped, mut broken) = (Port::new(), Port::new());
        for port in [&mut helped, &mut broken] {
            assert_eq!(port.pass(3, dropping(100)).failure, Some(QueueReason::Dropped));
        }
        assert_eq!(helped.pass(20, dropping(0)).failure, Some(QueueReason::Dropped));
        let expected = Diagnosis { drops_everything: true, ..Diagnosis::default() };
        assert_eq!(broken.pass(3, dropping(100)), expected);
        assert_eq!(broken.pass(20, dropping(100)), expected);
        assert_eq!(broken.pass(1, dropping(0)), Diagnosis::default());
    }
}
