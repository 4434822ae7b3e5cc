//! A port's driver: its XDP mode, its way out, and its queues.

use bpf::MAX_QUEUES;
use dataplane::{drivers, ethtool};

use super::port::PresentPort;
use super::report::Report;
use crate::daemon::cpus;
use crate::rows::{Engine, ProblemKind, TxWay, XdpMode};

impl PresentPort<'_> {
    pub fn driver(&self, report: &mut Report) {
        let driver = &self.driver;
        let features = self.interface.xdp_features;
        let has_xdp = features.map_or(drivers::has_native_xdp(driver), |it| it.native);
        let native = match self.open {
            Some(open) => Some(open.xdp_mode == Some(XdpMode::Native)),
            None => features.map(|it| it.native),
        };
        let slow = format!("{driver} has only the slow, generic mode");
        let check = report.port(self.name, "driver");
        match native {
            None => check.ok(format!("{driver}; its XDP mode shows once the daemon runs")),
            Some(true) => check.ok(format!("{driver} runs XDP natively")),
            Some(false) if self.queues.has_too_many_for_xdp() => {
                check.ok(format!("{slow}, until it has fewer queues"))
            }
            Some(false) if has_xdp => check.warning(
                slow,
                "see why in `rbridge show ports` and `dmesg`; a lower MTU often helps",
            ),
            Some(false) if self.interface.kind.is_some() || self.interface.radio.is_some() => {
                check.ok(format!("{driver} uses generic XDP, as such devices do"))
            }
            Some(false) => check.warning(slow, "use a card whose driver has XDP"),
        }
        self.redirect(report);
    }

    /// A port without redirects is no fault: XDP forwards to it through the kernel's queue.
    fn redirect(&self, report: &mut Report) {
        let check = report.port(self.name, "redirect");
        let queue = "XDP sends on it through the kernel's transmit queue";
        // Most cards take redirects only once they have a program, so only a veth can be predicted.
        let lacks_gro = self.interface.kind.as_deref() == Some("veth")
            && self.interface.xdp_features.is_some_and(|it| !it.redirect);
        match self.open.map(|it| (&it.tx_path, it)) {
            Some((Some(Engine::Xdp), open)) if open.tx_way != Some(TxWay::KernelQueue) => {
                check.ok("XDP sends on it")
            }
            Some(_) if self.problems.iter().any(|it| it.check == ProblemKind::Redirect) => {}
            Some((Some(Engine::AfXdp), open)) => check.warning(
                format!("the workers send on it: {}", open.notes.join("; ")),
                "see `engine` in [dataplane]",
            ),
            _ if let Some(kind) = &self.interface.shaper => {
                check.ok(format!("{queue}, as it has the shaper {kind}"))
            }
            _ if self.interface.radio.is_some() => check.ok(format!("{queue}, as it is a radio")),
            _ if lacks_gro => {
                check.ok(format!("{queue}; redirects are faster, after `ethtool -K PEER gro on`"))
            }
            Some(_) => check.ok(queue),
            None => {}
        }
    }

    pub fn queues(&self, report: &mut Report) {
        let check = report.port(self.name, "queues");
        let Some(Advice { is_error, finding, count }) = self.queues.advice(cpus()) else {
            return check.ok(format!("it receives on {}", self.queues.count));
        };
        let mut fix = format!("ethtool -L {} {} {count}", self.quoted_name, self.queues.kind);
        if self.driver == "gve" {
            fix += &format!(" tx {count}");
        }
        // The kernel does not remove a queue that has an AF_XDP socket,
        // and virtio_net changes no queue while it has a program.
        if self.open.is_some() && (count < self.queues.count || self.driver == "virtio_net") {
            fix = format!("stop the daemon, run `{fix}`, and start the daemon again");
        }
        if is_error { check.error(finding, fix) } else { check.warning(finding, fix) }
    }
}

/// A device's receive queues.
pub struct Queues {
    driver: String,
    is_card: bool,
    /// What `ethtool -L` calls the queues.
    kind: &'static str,
    count: usize,
    most: usize,
}

#[derive(Debug, PartialEq)]
struct Advice {
    is_error: bool,
    finding: String,
    /// How many queues the device should have.
    count: usize,
}

impl Queues {
    pub fn of(name: &str, driver: &str, is_card: bool) -> Self {
        let count = ethtool::queues(name);
        let (kind, most) = ethtool::max_queues(name);
        Self { driver: driver.into(), is_card, kind, count, most }
    }

    fn has_too_many_for_xdp(&self) -> bool {
        let limit = drivers::xdp_queue_limit(&self.driver, self.most);
        (1..self.count.min(self.most)).contains(&limit)
    }

    fn advice(&self, cpus: usize) -> Option<Advice> {
        let Self { driver, count, most, .. } = self;
        let limit = drivers::xdp_queue_limit(driver, *most);
        let useful = limit.min(cpus).clamp(1, MAX_QUEUES);
        let finding = if *count > MAX_QUEUES {
            format!("it has {count}, and rbridge serves {MAX_QUEUES}")
        } else if self.has_too_many_for_xdp() {
            format!("it has {count}, and {driver} runs XDP natively with at most {limit}")
        } else if drivers::needs_a_queue_for_each_cpu(driver) && *count < useful {
            format!(
                "it has {count}, and {driver} refuses XDP redirects from CPUs {count} and above; \
                 after such a refusal the port uses the kernel's slower queue"
            )
        } else if *count == 1 && useful > 1 && self.is_card {
            format!("it has 1 of a possible {limit}, so one CPU does it all")
        } else {
            return None;
        };
        Some(Advice { is_error: *count > MAX_QUEUES, finding, count: useful })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advised(driver: &str, count: usize, most: usize, cpus: usize) -> Option<usize> {
        let queues = Queues { driver: driver.into(), is_card: true, kind: "combined", count, most };
        queues.advice(cpus).map(|advice| advice.count)
    }

    #[test]
    fn ena_is_told_to_keep_half_of_its_queues_free() {
        assert_eq!(advised("ena", 8, 8, 8), Some(4));
        assert_eq!(advised("ena", 4, 8, 8), None);
        assert_eq!(advised("ena", 1, 2, 2), None);
        assert_eq!(advised("ena", 1, 8, 8), Some(4));
        assert_eq!(advised("ena", 1, 1, 1), None);
    }

    #[test]
    fn i40e_and_mlx5_are_told_to_have_a_queue_for_each_cpu() {
        assert_eq!(advised("i40e", 4, 64, 16), Some(16));
        assert_eq!(advised("mlx5_core", 4, 63, 16), Some(16));
        assert_eq!(advised("i40e", 16, 64, 16), None);
        assert_eq!(advised("i40e", 64, 64, 128), None);
        assert_eq!(advised("ixgbe", 4, 64, 16), None);
    }
}
