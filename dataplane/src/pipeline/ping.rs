//! Answering a mesh ping that has reached its node, or run out of TTL on the way.

use fib::{Counter, DropReason, Event, Stage};
use wire::ping::{Kind, Ping};
use wire::tunnel::Tunnel;

use super::tunnel::Payload;
use super::{Outcome, Output, Pass, Verdict};

impl<O: Output> Pass<'_, O> {
    pub(super) fn answer_ping(&mut self, tunnel: Tunnel, payload: &[u8], arrived: bool) -> Outcome {
        self.out.stage(Stage::Echo);
        let ping = Ping::parse(payload)?;
        let kind = match (ping.kind, arrived) {
            (Kind::Request, true) => Kind::Reply,
            (Kind::Request, false) => Kind::Expired,
            (_, true) if self.report(Event::Pong(tunnel.ingress, ping)) => {
                self.count(Counter::ToControl);
                return Ok(Verdict::Done);
            }
            (_, true) => return Err(DropReason::ControlFull),
            (_, false) => return Err(DropReason::TtlExpired),
        };
        let back =
            Tunnel { ping: true, flow: tunnel.flow, ..self.new_tunnel(tunnel.ingress.get()) };
        let hop = self.fib().take_path(&back).ok_or(DropReason::UnknownNode)?;
        let answer = Ping { kind, ttl: tunnel.ttl, ..ping };
        let verdict = self.send_copy(back, Payload::whole(&answer.payload()), hop)?;
        self.count(Counter::Echoed);
        Ok(verdict)
    }
}
