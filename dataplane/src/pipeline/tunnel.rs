//! Sending into a tunnel, in fragments if the link is too small.

use fib::{Counter, DropReason, NextHop, Stage};
use wire::ethernet;
use wire::tunnel::{FRAGMENT_HEADER_LEN, Fragment, OVERHEAD, Tunnel};

use super::{Frame, Outcome, Output, Pass, Verdict};

/// What a tunnel carries: a terminal's frame, or a piece of one.
#[derive(Clone, Copy)]
pub(super) struct Payload<'a> {
    pub fragment: Option<Fragment>,
    pub data: &'a [u8],
}

impl<'a> Payload<'a> {
    pub fn whole(data: &'a [u8]) -> Self {
        Self { fragment: None, data }
    }

    pub fn parse(tunnel: Tunnel, bytes: &'a [u8]) -> Result<Self, DropReason> {
        // A ping's control word has no place for the fragment bits, so a ping cannot be split.
        if tunnel.ping {
            return Err(DropReason::Malformed);
        }
        if !tunnel.fragmented {
            return Ok(Self::whole(bytes));
        }
        let (fragment, data) = Fragment::parse(bytes)?;
        Ok(Self { fragment: Some(fragment), data })
    }
}

/// The most payload bytes that one tunnel frame can carry to `hop`.
#[inline]
pub(super) fn room(hop: NextHop) -> usize {
    (usize::from(hop.mtu) + ethernet::HEADER_LEN).saturating_sub(OVERHEAD)
}

impl<O: Output> Pass<'_, O> {
    /// Puts a terminal's frame into a tunnel, in place if it fits.
    #[inline]
    pub(super) fn push(&mut self, frame: &mut Frame<'_>, tunnel: Tunnel, hop: NextHop) -> Outcome {
        self.out.stage(Stage::Push);
        if frame.len() > room(hop) {
            return self.send_copy(tunnel, Payload::whole(frame), hop);
        }
        frame.push(&tunnel.header(hop.mac, self.egress(hop.port)?.mac));
        Ok(Verdict::Send(hop.port))
    }

    pub(super) fn send_copy(
        &mut self,
        tunnel: Tunnel,
        payload: Payload<'_>,
        hop: NextHop,
    ) -> Outcome {
        let source = self.egress(hop.port)?.mac;
        let Payload { fragment, data } = payload;
        if fragment.is_none() && data.len() <= room(hop) {
            self.out.send(hop.port, &tunnel.header(hop.mac, source), data);
            return Ok(Verdict::Done);
        }
        let mut fragment = match fragment {
            Some(fragment) => fragment,
            None => self.first_fragment(data)?,
        };
        // Pieces of equal size are never so short that Ethernet pads them.
        let pieces = data.len().div_ceil(room(hop).saturating_sub(FRAGMENT_HEADER_LEN).max(1));
        for piece in data.chunks(data.len().div_ceil(pieces)) {
            self.out.send(
                hop.port,
                &tunnel.fragment_header(hop.mac, source, fragment, piece.len()),
                piece,
            );
            fragment.offset += piece.len() as u16;
        }
        if pieces > 1 {
            self.count(Counter::Fragmented);
        }
        Ok(Verdict::Done)
    }

    fn first_fragment(&mut self, frame: &[u8]) -> Result<Fragment, DropReason> {
        let total = frame.len().try_into().map_err(|_| DropReason::TooBig)?;
        let id = self.state.next_fragment_id;
        self.state.next_fragment_id = id.wrapping_add(1);
        Ok(Fragment { splitter: self.fib().node_id(), id, offset: 0, total })
    }
}
