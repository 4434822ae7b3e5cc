//! Attaching the tc programs that put frames into the kernel's transmit queues.
//!
//! Once any port sends through its queue, every port gets the ingress program, since a frame
//! for that port can arrive on any of them. The port itself also gets the egress program.
//! The programs stay until a port closes. Where one cannot be attached, the workers do its job.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, ensure};
use bpf::Attachment;
use bpf::tc::{Hook, Programs};
use fib::{PortFlags, PortId};
use runtime::netlink::{FilterList, FilterQdisc, Netlink};

use super::{Port, Ports};
use crate::daemon::host::{Change, Changes};

enum Attached {
    Link(Attachment),
    /// The program is a filter of `clsact`, which an operator can delete.
    Filter,
}

#[derive(Default)]
pub(super) struct TcPrograms {
    /// The programs are loaded when they are first needed.
    programs: Option<Programs>,
    attached: BTreeMap<(PortId, Hook), Attached>,
}

impl Ports {
    /// Attaches what the open ports now need, and records the result in their paths.
    pub(super) fn follow_queues(&mut self, ports: &mut [Port]) {
        let is_needed =
            ports.iter().filter_map(|port| port.path.as_ref()).any(|it| it.queue.is_some());
        for port in ports.iter_mut().filter(|_| is_needed) {
            let (Some(path), Some(interface)) = (&mut port.path, &port.interface) else { continue };
            let changes = self.changes.entry(port.id).or_default();
            let mut attach = |hook: Hook| {
                self.tc.attach((port.id, hook), interface.ifindex, &mut self.netlink, changes)
            };
            let mut notes = Vec::new();
            let ingress =
                self.dataplane.prepare_for_queues(path).and_then(|()| attach(Hook::Ingress));
            path.flags = path.flags.with(PortFlags::TC_INGRESS, matches!(ingress, Ok(false)));
            match ingress {
                Ok(false) => {}
                Ok(true) => notes.push(
                    "another tc ingress filter has priority 1 and could take XDP's frames, so the \
                     workers forward its frames to the kernel's queues"
                        .into(),
                ),
                Err(error) => notes.push(format!(
                    "cannot attach the tc ingress program ({error:#}), so the workers forward \
                     its frames to the kernel's queues"
                )),
            }
            if path.queue.is_some()
                && port.role.faces_rbridges()
                && let Err(error) = attach(Hook::Egress)
            {
                notes.push(format!(
                    "cannot attach the tc egress program ({error:#}), so its qdisc sees \
                     the workers' frames as one flow"
                ));
            }
            notes.retain(|note| !path.notes.contains(note));
            path.notes.extend(notes);
        }
    }
}

impl TcPrograms {
    /// The link that must outlive the daemon, for XDP to go on using the queues.
    pub fn ingress_link(&self, port: PortId) -> Option<BorrowedFd<'_>> {
        match self.attached.get(&(port, Hook::Ingress))? {
            Attached::Link(link) => Some(link.as_fd()),
            Attached::Filter => None,
        }
    }

    /// Detaches a port's links. Its filters are removed with its other changes to the host.
    pub fn close(&mut self, port: PortId) {
        self.attached.retain(|(id, _), _| *id != port);
    }

    /// Does nothing if the program is there. Returns whether another filter runs before the program.
    fn attach(
        &mut self,
        key @ (_, hook): (PortId, Hook),
        ifindex: u32,
        netlink: &mut Netlink,
        changes: &mut Changes,
    ) -> Result<bool> {
        let programs = match &mut self.programs {
            Some(programs) => programs,
            None => self.programs.insert(Programs::load()?),
        };
        let is_new = match self.attached.get(&key) {
            Some(Attached::Link(_)) => return Ok(false),
            Some(Attached::Filter) => false,
            None if let Ok(link) = programs.attach(hook, ifindex) => {
                self.attached.insert(key, Attached::Link(link));
                return Ok(false);
            }
            None => true,
        };

        let qdisc = netlink.filter_qdisc(ifindex)?;
        if qdisc.is_none() {
            netlink.add_clsact(ifindex).context("no clsact qdisc")?;
            changes.append(Changes(vec![Change::ClsactAdded { ifindex }]));
        }
        let list = if hook == Hook::Ingress { FilterList::Ingress } else { FilterList::Egress };
        ensure!(
            hook == Hook::Ingress || qdisc != Some(FilterQdisc::Ingress),
            "it has the ingress qdisc in the place of clsact"
        );
        let filters = netlink.filters(ifindex, list)?;
        let first_free = || (1..=u16::MAX).find(|it| !filters.others.contains(it));
        let priority = filters.ours.or_else(first_free).context("no filter priority is free")?;
        if is_new || filters.ours.is_none() {
            let program = (hook.program_name(), programs.descriptor(hook)?);
            netlink.put_filter(ifindex, list, priority, program)?;
            changes.append(Changes(vec![Change::FiltersAdded { ifindex }]));
            self.attached.insert(key, Attached::Filter);
        }
        Ok(filters.others.iter().any(|other| *other < priority))
    }
}
