//! The rate to which an interface's qdiscs limit ordinary traffic.
//!
//! Ordinary traffic matches no filter, so it takes the default class. Its limit is the lowest rate
//! on its way through the tree of qdiscs and classes. The kernel gives rates in bytes a second.

use super::raw::{attribute, number, word};
use super::tc::Entry;

pub(super) const CAKE_BASE_RATE: u16 = 2;
pub(super) const FQ_FLOW_MAX_RATE: u16 = 7;
const TBF_PARAMETERS: u16 = 1;
const TBF_RATE_64: u16 = 4;
const NETEM_RATE: u16 = 6;
const NETEM_RATE_64: u16 = 8;
/// The length of `struct tc_netem_qopt`, which comes before netem's attributes.
const NETEM_HEADER_LEN: usize = 24;
const HTB_PARAMETERS: u16 = 1;
const HTB_GLOBALS: u16 = 2;
const HTB_CEILING_64: u16 = 7;
const HFSC_UPPER_LIMIT: u16 = 3;

pub(super) fn has_rates_in_classes(qdisc: &Entry) -> bool {
    matches!(qdisc.kind.as_str(), "htb" | "hfsc")
}

/// `None` if nothing limits ordinary traffic.
pub(super) fn kbps(qdiscs: &[Entry], classes: &[Entry]) -> Option<u32> {
    let rate = Tree { qdiscs, classes }.limit(qdiscs.iter().find(|it| it.is_root)?)?;
    Some(rate.div_ceil(125).try_into().unwrap_or(u32::MAX))
}

struct Tree<'a> {
    qdiscs: &'a [Entry],
    classes: &'a [Entry],
}

impl Tree<'_> {
    /// The limit of a qdisc together with all that is under it.
    fn limit(&self, qdisc: &Entry) -> Option<u64> {
        let is_child = |it: &&Entry| !it.is_root && major(it.parent) == qdisc.handle;
        let mut children = self.qdiscs.iter().filter(is_child);
        match qdisc.kind.as_str() {
            "tbf" | "netem" if qdisc.handle != 0 => {
                lower(of_qdisc(qdisc), children.next().and_then(|it| self.limit(it)))
            }
            // A flow takes only one of the device's queues.
            "mq" => {
                children.map(|it| self.limit(it)).collect::<Option<Vec<u64>>>()?.into_iter().max()
            }
            _ if has_rates_in_classes(qdisc) => self.limit_of_classes(qdisc),
            _ => of_qdisc(qdisc),
        }
    }

    fn limit_of_classes(&self, qdisc: &Entry) -> Option<u64> {
        let classes = || self.classes.iter().filter(|it| major(it.handle) == qdisc.handle);
        let class = |id: u32| classes().find(|it| it.handle == id);
        let Some(default) = default_class(qdisc).and_then(|minor| class(qdisc.handle | minor))
        else {
            // Filters choose every class, so the fastest of the top classes is the best guess.
            let is_top = |it: &&Entry| it.is_root || it.parent == qdisc.handle;
            return classes().filter(is_top).filter_map(ceiling).max();
        };
        let ancestors = std::iter::successors(Some(default), |it| class(it.parent));
        let leaf = self.qdiscs.iter().find(|it| it.parent == default.handle);
        let ceiling = ancestors.take(self.classes.len()).filter_map(ceiling).min();
        lower(ceiling, leaf.and_then(|it| self.limit(it)))
    }
}

/// The rate that is set on the qdisc itself.
pub(super) fn of_qdisc(qdisc: &Entry) -> Option<u64> {
    let options = qdisc.options();
    let rate = match qdisc.kind.as_str() {
        "cake" => number(options, CAKE_BASE_RATE).map(u64::from_ne_bytes),
        "fq" => field(options, FQ_FLOW_MAX_RATE, 0).filter(|it| *it != u32::MAX.into()),
        "tbf" => wide(options, TBF_RATE_64).or_else(|| field(options, TBF_PARAMETERS, 8)),
        "netem" => {
            let options = options.get(NETEM_HEADER_LEN..)?;
            wide(options, NETEM_RATE_64).or_else(|| field(options, NETEM_RATE, 0))
        }
        _ => None,
    };
    rate.filter(|it| *it != 0)
}

/// The minor number of the default class, if the qdisc names one.
fn default_class(qdisc: &Entry) -> Option<u32> {
    let minor = match qdisc.kind.as_str() {
        "htb" => word(attribute(qdisc.options(), HTB_GLOBALS)?, 8)?,
        _ => u16::from_ne_bytes(*qdisc.options().first_chunk()?).into(),
    };
    Some(minor).filter(|it| *it != 0)
}

/// The most that a class may send, with what it borrows.
fn ceiling(class: &Entry) -> Option<u64> {
    let options = class.options();
    match class.kind.as_str() {
        "htb" => wide(options, HTB_CEILING_64).or_else(|| field(options, HTB_PARAMETERS, 20)),
        _ => field(options, HFSC_UPPER_LIMIT, 8),
    }
}

/// A rate of 32 bits, at this offset of the structure in an attribute.
fn field(options: &[u8], kind: u16, offset: usize) -> Option<u64> {
    word(attribute(options, kind)?, offset).map(u64::from)
}

/// A rate of 64 bits, which the kernel adds only if the rate does not fit its structure.
fn wide(options: &[u8], kind: u16) -> Option<u64> {
    number(options, kind).map(u64::from_ne_bytes)
}

/// The handle of the qdisc to which a class belongs.
fn major(class: u32) -> u32 {
    class & 0xffff_0000
}

fn lower(first: Option<u64>, second: Option<u64>) -> Option<u64> {
    first.into_iter().chain(second).min()
}

#[cfg(test)]
mod tests {
    use super::super::raw::encode_attribute as nla;
    use super::*;

    const ROOT: u32 = u32::MAX;

    fn entry(kind: &str, handle: u32, parent: u32, options: &[u8]) -> Entry {
        let header = [0, 7, handle, parent, 0].map(u32::to_ne_bytes).concat();
        let message =
            [header, nla(libc::TCA_KIND, kind.as_bytes()), nla(libc::TCA_OPTIONS, options)];
        Entry::parse(&message.concat()).unwrap()
    }

    fn words(kind: u16, values: &[u32]) -> Vec<u8> {
        nla(kind, &values.iter().flat_map(|it| it.to_ne_bytes()).collect::<Vec<u8>>())
    }

    fn cake(parent: u32, rate: u64) -> Entry {
        entry("cake", 0, parent, &nla(2, &rate.to_ne_bytes()))
    }

    #[test]
    fn netem_has_the_lower_of_its_own_rate_and_its_childs() {
        let netem = |rate| {
            entry("netem", 1 << 16, ROOT, &[vec![0; 24], words(6, &[rate, 0, 0, 0])].concat())
        };
        assert_eq!(kbps(&[netem(0)], &[]), None);
        assert_eq!(kbps(&[netem(125_000)], &[]), Some(1000));
        assert_eq!(kbps(&[netem(125_000), cake(0x1_0001, 12_500)], &[]), Some(100));
    }

    #[test]
    fn a_device_with_several_queues_is_limited_only_if_each_queue_is() {
        let rate =
            |second| kbps(&[entry("mq", 0, ROOT, &[]), cake(1, 125_000), cake(2, second)], &[]);
        assert_eq!([250_000, 0].map(rate), [Some(2000), None]);
    }

    #[test]
    fn hfsc_has_the_upper_limit_of_its_default_class_or_else_of_its_top_class() {
        let classes = [
            entry("hfsc", 0x1_0000, ROOT, &[]),
            entry("hfsc", 0x1_0001, 0x1_0000, &words(3, &[0, 0, 250_000])),
            entry("hfsc", 0x1_0002, 0x1_0001, &words(3, &[0, 0, 125_000])),
        ];
        let rate =
            |default: u16| kbps(&[entry("hfsc", 1 << 16, ROOT, &default.to_ne_bytes())], &classes);
        assert_eq!([2, 0].map(rate), [Some(1000), Some(2000)]);
    }
}
