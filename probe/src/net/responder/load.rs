//! Answers the load of `--prove`, which comes and goes in batches.
//!
//! Each request is admitted like any other, so the allow-list, the keys and the rate limits apply to
//! each. Only what a batch has in common is done once: its frame, its port, its way out, the answers to
//! its TLVs, and the system calls.

use std::time::{Duration, Instant};

use bertrace_node::InterfaceState;
use bertrace_wire::Endpoints;

use super::{Listener, Responder, WaysOut, count};
use crate::datagram::Datagram;
use crate::reflector::Answered;

/// GRO gives merged probes one timestamp and one frame, so it is turned off once the load has been
/// gone for this long.
const GRO_IDLE_TIME: Duration = Duration::from_secs(2);

impl Responder {
    /// Answers the requests with these `payloads`, which are like the `first` in all else. Returns
    /// whether any has got a reply.
    pub(super) fn answer_load(
        &mut self,
        first: &Datagram,
        payloads: &[u8],
        ingress: &InterfaceState,
        ways: WaysOut,
        listener: &mut Listener,
        at: Instant,
    ) -> bool {
        let mut request = *first;
        let ends = Endpoints { source: request.destination, destination: request.source };
        let now = self.clock.at(at);
        let mut has_answered = false;
        let mut original = None;
        // These hold for the reply in hand, and so for those to its twins.
        let mut own_ways = ways;
        let mut may_merge = false;
        for payload in payloads.chunks(request.payload.len()) {
            request.payload = payload;
            let as_twin = original.as_ref().and_then(|original| {
                self.reflector.handle_twin(&request, original, now, &mut self.reply)
            });
            let outcome = as_twin.unwrap_or_else(|| {
                let outcome = self.reflector.handle(&request, ingress, now, &mut self.reply);
                own_ways = self.finish_reply(&request, ways);
                may_merge = outcome == Ok(Answered::Whole) && !self.is_redirected(&request);
                original = may_merge.then(|| self.reflector.as_original(payload)).flatten();
                outcome
            });
            self.log.add(&request, outcome, at);
            if outcome.is_err() {
                count(&self.shared, outcome, request.source, Ok(()));
                continue;
            }
            has_answered = true;
            self.waiter.add_load(payload.len());
            if may_merge {
                if self.batch.add_load(ends, own_ways.egress, &self.reply) {
                    continue;
                }
                self.flush(&mut listener.socket);
                if self.batch.add_load(ends, own_ways.egress, &self.reply) {
                    continue;
                }
            }
            self.flush(&mut listener.socket);
            let sent = self.send(&request, listener, own_ways);
            count(&self.shared, outcome, request.source, sent);
        }
        if has_answered {
            *self.shared.last_load.lock() = Some(at);
        }
        has_answered
    }

    /// Lets the kernel merge requests while any thread has load. It picks any socket of the port to
    /// decide that.
    pub(super) fn follow_load(&self, listeners: &mut [Listener], now: Instant) {
        let has_load = self.shared.last_load.lock().is_some_and(|last| now < last + GRO_IDLE_TIME);
        for listener in listeners {
            listener.socket.set_gro(has_load);
        }
    }
}
