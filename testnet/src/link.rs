//! A link: the ports that it joins, and its delay, loss and rate.

use std::time::Duration;

use fib::PortId;
use smallvec::SmallVec;

use crate::Queue;

/// One port on a link. The figures apply to the packets that this port sends.
#[derive(Clone, Copy, Debug)]
pub struct End<Id> {
    pub node: Id,
    pub port: PortId,
    /// The probability that a packet reaches a receiver. Each receiver has its own random draw.
    pub delivery: f32,
    /// The link drops larger packets.
    pub mtu: usize,
    /// Lost packets count too. A packet counts once for each port that it is addressed to.
    pub sent_bytes: u64,
    /// Without a queue, the rate has no limit.
    pub queue: Option<Queue>,
}

/// A link carries what one of its ends sends to all its other ends.
#[derive(Debug)]
pub struct Link<Id> {
    pub(crate) ends: SmallVec<[End<Id>; 2]>,
    /// The one-way delay. A change does not affect the packets in flight.
    pub delay: Duration,
    /// The number of cuts so far. A packet is lost if this changes while the packet is in flight.
    pub(crate) cuts: u32,
    repairs: u32,
}

impl<Id: PartialEq> Link<Id> {
    pub(crate) fn new(delay: Duration) -> Self {
        Self { ends: SmallVec::new(), delay, cuts: 0, repairs: 0 }
    }

    pub fn ends(&self) -> &[End<Id>] {
        &self.ends
    }

    /// The node's first port on this link.
    pub fn port_of(&self, node: Id) -> Option<PortId> {
        self.ends.iter().find(|end| end.node == node).map(|end| end.port)
    }

    /// The ends of one node, or with `None` all ends, for changing their `delivery` or `mtu`.
    pub fn senders(&mut self, node: Option<Id>) -> impl Iterator<Item = &mut End<Id>> {
        self.ends.iter_mut().filter(move |end| node.as_ref().is_none_or(|it| *it == end.node))
    }

    /// Sets the probability of loss in every direction.
    pub fn set_loss(&mut self, loss: f32) {
        self.set_loss_from(None, loss);
    }

    /// Sets the probability of loss for the packets of one node, or with `None` of all nodes.
    pub fn set_loss_from(&mut self, node: Option<Id>, loss: f32) {
        self.senders(node).for_each(|end| end.delivery = 1.0 - loss);
    }

    /// Limits the rate at which each end sends.
    pub fn set_rate(&mut self, rate_kbps: u32) {
        self.senders(None).for_each(|end| end.queue = Some(Queue::new(rate_kbps)));
    }

    /// Breaks the link and loses the packets in flight. The nodes are not told.
    pub fn cut(&mut self) {
        self.cuts += 1;
    }

    /// Undoes one cut. The link works again when every cut has been repaired.
    pub fn repair(&mut self) {
        self.repairs += u32::from(self.is_cut());
    }

    pub fn is_cut(&self) -> bool {
        self.cuts > self.repairs
    }
}
