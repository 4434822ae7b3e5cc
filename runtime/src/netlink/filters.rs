//! BPF filters on the `clsact` qdisc: the way to attach a tc program before Linux 6.6.
//!
//! A filter stays until somebody deletes it. Ours are known by their handle, and no other is touched.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcMessage, TcOption};

use super::{Netlink, tc};

const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT_PARENT: u32 = 0xffff_fff1;
/// The letters "rbr". No filter of the kind `u32` has such a handle by default.
const OUR_HANDLE: u32 = 0x0072_6272;
const ALL_PROTOCOLS: u32 = (libc::ETH_P_ALL as u16).to_be() as u32;

/// One of the two lists of filters that `clsact` has. The values are their parent handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum FilterList {
    Ingress = 0xffff_fff2,
    Egress = 0xffff_fff3,
}

/// The qdisc that holds an interface's filters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FilterQdisc {
    Clsact,
    /// The `ingress` qdisc, which has no egress list.
    Ingress,
}

/// The priorities that a list's filters have. The lowest number runs first.
#[derive(Default)]
pub struct Filters {
    pub ours: Option<u16>,
    pub others: Vec<u16>,
}

impl Netlink {
    pub fn filter_qdisc(&mut self, ifindex: u32) -> io::Result<Option<FilterQdisc>> {
        let qdiscs = tc::qdiscs(&mut self.route, ifindex)?;
        Ok(qdiscs.iter().find_map(|qdisc| match qdisc.kind.as_str() {
            "clsact" => Some(FilterQdisc::Clsact),
            "ingress" => Some(FilterQdisc::Ingress),
            _ => None,
        }))
    }

    pub fn add_clsact(&mut self, ifindex: u32) -> io::Result<()> {
        let request = RouteNetlinkMessage::NewQueueDiscipline(clsact(ifindex));
        self.route.request(request, NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    /// Deletes the `clsact` qdisc, unless another program has added a filter to it.
    pub fn delete_unused_clsact(&mut self, ifindex: u32) -> io::Result<()> {
        for list in [FilterList::Ingress, FilterList::Egress] {
            if !self.filters(ifindex, list)?.others.is_empty() {
                return Ok(());
            }
        }
        self.route.request(RouteNetlinkMessage::DelQueueDiscipline(clsact(ifindex)), 0).map(drop)
    }

    pub fn filters(&mut self, ifindex: u32, list: FilterList) -> io::Result<Filters> {
        let entries = tc::dump(&mut self.route, libc::RTM_GETTFILTER, ifindex, list as u32)?;
        let mut filters = Filters::default();
        // An entry with the handle 0 only heads the filters of one priority.
        for entry in entries.iter().filter(|it| it.handle != 0) {
            let priority = (entry.info >> 16) as u16;
            if entry.kind == "bpf" && entry.handle == OUR_HANDLE {
                filters.ours = Some(priority);
            } else {
                filters.others.push(priority);
            }
        }
        Ok(filters)
    }

    /// Adds our filter, or replaces its program with no frame lost.
    pub fn put_filter(
        &mut self,
        ifindex: u32,
        list: FilterList,
        priority: u16,
        (name, program): (&str, BorrowedFd<'_>),
    ) -> io::Result<()> {
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd().cast_unsigned()),
            TcFilterBpfOption::ProgName(name.into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut request = filter(ifindex, list, priority);
        request.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        let request = RouteNetlinkMessage::NewTrafficFilter(request);
        self.route.request(request, NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    pub fn delete_our_filters(&mut self, ifindex: u32) -> io::Result<()> {
        for list in [FilterList::Ingress, FilterList::Egress] {
            if let Some(priority) = self.filters(ifindex, list)?.ours {
                let request = filter(ifindex, list, priority);
                self.route.request(RouteNetlinkMessage::DelTrafficFilter(request), 0)?;
            }
        }
        Ok(())
    }
}

fn message(ifindex: u32, kind: &str, handle: u32, parent: u32) -> TcMessage {
    let mut message = TcMessage::with_index(ifindex.cast_signed());
    (message.header.handle, message.header.parent) = (handle.into(), parent.into());
    message.attributes.push(TcAttribute::Kind(kind.into()));
    message
}

fn clsact(ifindex: u32) -> TcMessage {
    message(ifindex, "clsact", CLSACT_HANDLE, CLSACT_PARENT)
}

fn filter(ifindex: u32, list: FilterList, priority: u16) -> TcMessage {
    let mut message = message(ifindex, "bpf", OUR_HANDLE, list as u32);
    message.header.info = u32::from(priority) << 16 | ALL_PROTOCOLS;
    message
}
