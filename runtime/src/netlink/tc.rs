//! Reading an interface's qdiscs and filters, and finding its shaper: an egress qdisc that an
//! operator has put there.
//!
//! The kernel gives its default qdiscs the handle 0, and every other qdisc a handle of its own.

use std::io;

use netlink_packet_route::tc::TcHandle;

use super::channel::Channel;
use super::raw::{Raw, attribute, word};
use super::shaper_rate;

/// The length of `struct tcmsg`.
const HEADER_LEN: usize = 20;

/// These qdiscs limit no rate, and cannot have a child that does.
const PLAIN_QUEUES: [&str; 6] = ["noop", "noqueue", "pfifo_fast", "pfifo", "bfifo", "fq_codel"];
/// These qdiscs only hold other qdiscs or filters.
const CONTAINERS: [&str; 3] = ["mq", "clsact", "ingress"];

/// The kind of the shaper that is nearest to the root, and the rate in kbit/s to which the qdiscs
/// limit ordinary traffic. `root` is the kind of the root qdisc.
pub(super) fn shaper(
    route: &mut Channel,
    ifindex: u32,
    root: &str,
) -> io::Result<(Option<String>, Option<u32>)> {
    // The kernel lists the qdiscs of every interface, so the list is asked for only if it is needed.
    if PLAIN_QUEUES.contains(&root) {
        return Ok((None, None));
    }
    let qdiscs = match qdiscs(route, ifindex) {
        // The kernel was built without traffic control.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => return Ok((None, None)),
        qdiscs => qdiscs?,
    };
    let classes = match qdiscs.iter().any(shaper_rate::has_rates_in_classes) {
        true => dump(route, libc::RTM_GETTCLASS, ifindex, 0)?,
        false => Vec::new(),
    };
    let rate_kbps = shaper_rate::kbps(&qdiscs, &classes);
    Ok((qdiscs.into_iter().find(Entry::is_shaper).map(|it| it.kind), rate_kbps))
}

pub(super) fn qdiscs(route: &mut Channel, ifindex: u32) -> io::Result<Vec<Entry>> {
    let mut qdiscs = dump(route, libc::RTM_GETQDISC, 0, 0)?;
    qdiscs.retain(|it| it.ifindex == ifindex);
    Ok(qdiscs)
}

/// Lists all qdiscs, an interface's classes, or its filters under `parent`. `request` is the message type.
pub(super) fn dump(
    route: &mut Channel,
    request: u16,
    ifindex: u32,
    parent: u32,
) -> io::Result<Vec<Entry>> {
    let bytes = [0, ifindex, 0, parent, 0].map(u32::to_ne_bytes).concat();
    let answers = route.dump(&Raw { kind: request, bytes })?;
    Ok(answers.iter().filter_map(|message| Entry::parse(&message.bytes)).collect())
}

/// A qdisc, a class or a filter in a dump. Its attributes stay unparsed, so an unknown one cannot hide it.
pub(super) struct Entry {
    ifindex: u32,
    pub handle: u32,
    pub parent: u32,
    pub is_root: bool,
    /// A filter's priority and protocol.
    pub info: u32,
    pub kind: String,
    pub attributes: Vec<u8>,
}

impl Entry {
    pub fn parse(message: &[u8]) -> Option<Self> {
        let (header, attributes) = message.split_at_checked(HEADER_LEN)?;
        let kind = String::from_utf8_lossy(attribute(attributes, libc::TCA_KIND)?);
        Some(Self {
            ifindex: word(header, 4)?,
            handle: word(header, 8)?,
            parent: word(header, 12)?,
            is_root: word(header, 12)? == u32::from(TcHandle::ROOT),
            info: word(header, 16)?,
            kind: kind.trim_end_matches('\0').into(),
            attributes: attributes.to_vec(),
        })
    }

    pub fn options(&self) -> &[u8] {
        attribute(&self.attributes, libc::TCA_OPTIONS).unwrap_or_default()
    }

    fn is_shaper(&self) -> bool {
        match self.kind.as_str() {
            // Some systems make cake the default qdisc. It shapes only if it has a bandwidth.
            "cake" | "fq" => shaper_rate::of_qdisc(self).is_some(),
            kind => {
                self.handle != 0 && !PLAIN_QUEUES.contains(&kind) && !CONTAINERS.contains(&kind)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::raw::encode_attribute as encode;
    use super::shaper_rate::{CAKE_BASE_RATE, FQ_FLOW_MAX_RATE};
    use super::*;

    fn is_shaper(kind: &str, handle: u32, options: &[u8]) -> bool {
        let header = [0, 7, handle, u32::MAX, 0].map(u32::to_ne_bytes).concat();
        let kind = encode(libc::TCA_KIND, format!("{kind}\0").as_bytes());
        let message = [header, kind, encode(libc::TCA_OPTIONS, options)].concat();
        Entry::parse(&message).unwrap().is_shaper()
    }

    #[test]
    fn a_shaper_is_a_qdisc_that_an_operator_added_and_that_is_no_plain_queue() {
        for kind in ["tbf", "htb", "netem", "prio", "sfq"] {
            assert!(is_shaper(kind, 0x8001_0000, &[]) && !is_shaper(kind, 0, &[]), "{kind}");
        }
        for kind in ["mq", "pfifo", "fq", "fq_codel", "clsact", "ingress"] {
            assert!(!is_shaper(kind, 0x8001_0000, &[]), "{kind}");
        }
    }

    #[test]
    fn fq_is_a_shaper_only_with_a_maximum_rate() {
        let limited =
            |rate: u32| is_shaper("fq", 0, &encode(FQ_FLOW_MAX_RATE, &rate.to_ne_bytes()));
        assert_eq!([2_500_000, u32::MAX].map(limited), [true, false]);
    }

    #[test]
    fn cake_is_a_shaper_only_with_a_bandwidth() {
        let bandwidth = |bytes_a_second: u64| encode(CAKE_BASE_RATE, &bytes_a_second.to_ne_bytes());
        for handle in [0, 0x8001_0000] {
            assert!(is_shaper("cake", handle, &bandwidth(2_500_000)));
            assert!(!is_shaper("cake", handle, &bandwidth(0)));
        }
    }
}
