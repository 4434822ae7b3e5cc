//! Running a frame through the pipeline during a trace or a capture. At other times, frames use an
//! instance of the pipeline that is compiled without tracing.

use std::time::Instant;

use fib::{Counter, DropReason, Event, PortId, RoutingEvent, Stage};
use wire::qos::TrafficClass;

use super::Sockets;
use crate::Engine;
use crate::pipeline::{Frame, Outcome, Output, Pipeline, Verdict};
use crate::watch::{Decision, TracedFrame};

struct Recorder<'a> {
    sockets: &'a mut Sockets,
    decision: Decision,
}

/// [`Pipeline::receive`], with a report if the port is watched.
#[cold]
pub(super) fn receive(
    pipeline: &mut Pipeline,
    now: Instant,
    id: PortId,
    frame: &mut Frame<'_>,
    sockets: &mut Sockets,
) -> Outcome {
    let tracer = sockets.tracer.clone().filter(|it| it.scope.covers(id));
    let arrival = tracer.as_ref().map(|_| TracedFrame::of(id, frame));
    let decision =
        Decision { engine: Engine::AfXdp, stages: Vec::new(), outcome: None, egress: Vec::new() };
    let mut recorder = Recorder { sockets, decision };
    let outcome = pipeline.receive(now, id, None, frame, &mut recorder);
    let mut decision = recorder.decision;
    match outcome {
        Ok(Verdict::Send(port)) => decision.egress.push(port),
        Ok(Verdict::Done) => {}
        Ok(Verdict::Host) => decision.outcome = Some(Counter::ToKernel.slot()),
        Err(reason) => decision.outcome = Some(reason.slot()),
    }
    if let Some((tracer, arrival)) = tracer.zip(arrival) {
        tracer.report(TracedFrame { decision: Some(decision), ..arrival });
    }
    outcome
}

impl Output for Recorder<'_> {
    fn send(&mut self, port: PortId, header: &[u8], payload: &[u8]) {
        self.decision.egress.push(port);
        self.sockets.send(port, header, payload);
    }

    fn set_class(&mut self, class: TrafficClass) {
        self.sockets.set_class(class);
    }

    fn report(&mut self, event: Event) -> bool {
        self.sockets.report(event)
    }

    fn report_routing(&mut self, event: RoutingEvent) -> bool {
        self.sockets.report_routing(event)
    }

    fn crowded(&self) -> (bool, bool) {
        self.sockets.crowded()
    }

    fn count(&mut self, port: PortId, counter: Counter) {
        self.decision.outcome = Some(counter.slot());
        self.sockets.count(port, counter);
    }

    fn dropped(&mut self, port: PortId, reason: DropReason) {
        self.sockets.dropped(port, reason);
    }

    fn stage(&mut self, stage: Stage) {
        if self.decision.stages.last() != Some(&stage) {
            self.decision.stages.push(stage);
        }
    }
}
