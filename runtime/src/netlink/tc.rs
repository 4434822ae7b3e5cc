//! Finding the shaper of an interface: an egress qdisc that an operator has put there.
//!
//! The kernel gives its default qdiscs the handle 0, and every other qdisc a handle of its own.

use std::io;

use super::channel::Channel;
use super::raw::{Raw, attribute, number};

/// The length of `struct tcmsg`.
const HEADER_LEN: usize = 20;
const CAKE_BASE_RATE: u16 = 2;
const FQ_FLOW_MAX_RATE: u16 = 7;

/// These qdiscs limit no rate, and cannot have a child that does.
const PLAIN_QUEUES: [&str; 6] = ["noop", "noqueue", "pfifo_fast", "pfifo", "bfifo", "fq_codel"];
/// These qdiscs only hold other qdiscs or filters.
const HOLDERS: [&str; 3] = ["mq", "clsact", "ingress"];

/// The kind of the shaper that is nearest to the root. `root` is the kind of the root qdisc.
pub(super) fn shaper(route: &mut Channel, ifindex: u32, root: &str) -> io::Result<Option<String>> {
    // The kernel lists the qdiscs of every interface, so the list is asked for only if it is needed.
    if PLAIN_QUEUES.contains(&root) {
        return Ok(None);
    }
    let qdiscs = match route.dump(&Raw { kind: libc::RTM_GETQDISC, bytes: vec![0; HEADER_LEN] }) {
        // The kernel was built without traffic control.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => return Ok(None),
        qdiscs => qdiscs?,
    };
    let mut qdiscs = qdiscs.iter().filter_map(|message| Qdisc::parse(&message.bytes));
    Ok(qdiscs.find(|it| it.ifindex == ifindex && it.is_shaper()).map(|it| it.kind.into()))
}

struct Qdisc<'a> {
    ifindex: u32,
    handle: u32,
    kind: &'a str,
    options: &'a [u8],
}

impl<'a> Qdisc<'a> {
    fn parse(message: &'a [u8]) -> Option<Self> {
        let (header, attributes) = message.split_at_checked(HEADER_LEN)?;
        let word = |at: usize| header[at..].first_chunk().copied().map(u32::from_ne_bytes);
        let kind = str::from_utf8(attribute(attributes, libc::TCA_KIND)?).ok()?;
        Some(Self {
            ifindex: word(4)?,
            handle: word(8)?,
            kind: kind.trim_end_matches('\0'),
            options: attribute(attributes, libc::TCA_OPTIONS).unwrap_or_default(),
        })
    }

    fn is_shaper(&self) -> bool {
        match self.kind {
            // Some systems make cake the default qdisc. It shapes only if it has a bandwidth.
            "cake" => number(self.options, CAKE_BASE_RATE).map_or(0, u64::from_ne_bytes) != 0,
            "fq" => number(self.options, FQ_FLOW_MAX_RATE)
                .is_some_and(|rate| rate != u32::MAX.to_ne_bytes()),
            kind => self.handle != 0 && !PLAIN_QUEUES.contains(&kind) && !HOLDERS.contains(&kind),
        }
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_core::{DefaultNla, Emitable};

    use super::*;

    fn encode(kind: u16, value: &[u8]) -> Vec<u8> {
        let attribute = DefaultNla::new(kind, value.to_vec());
        let mut bytes = vec![0; attribute.buffer_len()];
        attribute.emit(&mut bytes);
        bytes
    }

    fn is_shaper(kind: &str, handle: u32, options: &[u8]) -> bool {
        let header = [0, 7, handle, u32::MAX, 0].map(u32::to_ne_bytes).concat();
        let kind = encode(libc::TCA_KIND, format!("{kind}\0").as_bytes());
        let message = [header, kind, encode(libc::TCA_OPTIONS, options)].concat();
        Qdisc::parse(&message).unwrap().is_shaper()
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
