//! The userspace engine: netfilter queues the probes, and [`Node`] edits them on a thread.

mod arrivals;
mod members;
mod queue;
mod resend;
mod rules;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use arrivals::Arrivals;
use members::Members;
use parking_lot::{Mutex, RwLock};
use queue::{Queue, Verdict};
use resend::Resender;
use rules::Rules;

use crate::daemon::Engine;
use crate::edge::AllowList;
use crate::export::Notes;
use crate::flows::Side;
use crate::{Error, Node, NodeSettings, Notebook, Outcome, Port, Ports, Tally, unix_nanos};

/// Once asked to stop, the thread ends when the queue has been empty for this long.
const QUIET: Duration = Duration::from_millis(200);

const NEEDS: &str = "It needs root or CAP_NET_ADMIN and CAP_NET_RAW, and Linux 5.13 or later with the modules nf_tables, nft_compat, xt_NFQUEUE and nfnetlink_queue";

struct Shared {
    ports: RwLock<Arc<Ports>>,
    tally: Mutex<Tally>,
    stopping: AtomicBool,
    notebook: Option<Notebook>,
    allow: AllowList,
}

pub(crate) struct Userspace {
    rules: Rules,
    shared: Arc<Shared>,
    worker: Option<JoinHandle<io::Result<Tally>>>,
}

impl Userspace {
    pub fn start(
        settings: NodeSettings,
        exports: bool,
        allow: &AllowList,
        ports: &Arc<Ports>,
    ) -> Result<Self, Error> {
        let mut queue = Queue::open().map_err(|cause| {
            Error::Userspace(format!("cannot open a packet queue: {cause}. {NEEDS}"))
        })?;
        let mut rules =
            Rules::install(settings.port, queue.number(), exports).map_err(|cause| {
                // The queue has proved the privileges, so a refusal comes from the table's owner.
                let taken = matches!(
                    cause.kind(),
                    io::ErrorKind::AlreadyExists | io::ErrorKind::PermissionDenied
                );
                Error::Userspace(if taken {
                    "finds its nftables table taken: another bertrace transit is running here"
                        .into()
                } else {
                    format!("cannot install its rules: {cause}. {NEEDS}")
                })
            })?;
        let resender = Resender::open(&mut queue, &mut rules, settings.port).map_err(|cause| {
            Error::Userspace(format!("cannot open a raw socket: {cause}. {NEEDS}"))
        })?;
        let shared = Arc::new(Shared {
            ports: RwLock::new(Arc::clone(ports)),
            tally: Mutex::default(),
            stopping: AtomicBool::new(false),
            allow: allow.clone(),
            notebook: exports.then(|| Notebook::new(&settings)),
        });
        let theirs = Arc::clone(&shared);
        let worker = std::thread::Builder::new().name("queue".into()).spawn(move || {
            work(queue, &resender, Node::with_allow_list(settings, theirs.allow.clone()), &theirs)
        });
        let mut engine =
            Self { rules, shared, worker: Some(worker.map_err(|cause| stopped(&cause))?) };
        engine.update(ports)?;
        Ok(engine)
    }

    /// Stops queueing, and lets the packets that are waiting go on.
    fn drain(&mut self) -> Result<Tally, Error> {
        let Some(worker) = self.worker.take() else { return Ok(Tally::default()) };
        let deselected = self.rules.select(BTreeSet::new());
        self.shared.stopping.store(true, Ordering::Relaxed);
        deselected.map_err(|cause| stopped(&cause))?;
        worker.join().map_err(|_| stopped(&"its thread panicked"))?.map_err(|cause| stopped(&cause))
    }
}

impl Engine for Userspace {
    fn name(&self) -> &'static str {
        "userspace"
    }

    fn update(&mut self, ports: &Arc<Ports>) -> Result<(), Error> {
        if self.worker.as_ref().is_some_and(JoinHandle::is_finished) {
            return self.drain().map(drop);
        }
        *self.shared.ports.write() = Arc::clone(ports);
        let named = ports.entries.keys().copied().filter(|&index| ports.is_named(index));
        self.rules
            .select(named.collect())
            .map_err(|cause| Error::Userspace(format!("cannot update its rules: {cause}")))
    }

    fn take_notes(&mut self) -> Option<Box<dyn Notes>> {
        Some(Box::new(self.shared.notebook.clone()?))
    }

    fn tally(&self) -> Result<Tally, Error> {
        Ok(*self.shared.tally.lock())
    }

    fn finish(mut self: Box<Self>) -> Result<Tally, Error> {
        self.drain()
    }
}

impl Drop for Userspace {
    fn drop(&mut self) {
        // Only reached with a worker on the way out of another error, which is the one to report.
        let _ = self.drain();
    }
}

fn stopped(cause: &dyn std::fmt::Display) -> Error {
    Error::Userspace(format!("has stopped: {cause}"))
}

fn work(
    mut queue: Queue,
    resender: &Resender,
    mut node: Node,
    shared: &Shared,
) -> io::Result<Tally> {
    let mut arrivals = Arrivals::new(node.settings().port);
    let mut members = Members::new(node.settings().port);
    loop {
        members.follow(&shared.ports.read());
        let stopping = shared.stopping.load(Ordering::Relaxed);
        let served = queue.serve(QUIET, |place, packet| {
            let note = |packet: &[u8], member| {
                let interfaces = [place.ingress, member, place.egress];
                shared.notebook.iter().for_each(|notebook| {
                    notebook.passing(packet, &shared.allow, place.side, interfaces, unix_nanos())
                });
            };
            if place.side == Side::Ingress {
                note(packet, place.ingress);
                if let Some(arrival) = node.arrive(packet, unix_nanos()) {
                    arrivals.keep(packet, arrival);
                }
                return Verdict::Pass;
            }
            let (arrival, translated) = arrivals.take(packet).unzip();
            let (ports, now) = (Arc::clone(&shared.ports.read()), Instant::now());
            let egress = ports.get(place.egress, now);
            let egress = Port { mtu: egress.mtu.min(queue::MAX_PACKET), ..egress };
            let member = members.find(packet, &ports).unwrap_or(place.ingress);
            note(packet, member);
            let ingress = ports.get_member(place.ingress, member, now);
            let edited = node.depart(packet, arrival, [&ingress, &egress], unix_nanos());
            if !edited {
                Verdict::Pass
            } else if !resender.is_needed_for(packet) {
                Verdict::Replace
            // NAT forgets a mapping whose first packet is discarded, and the replies would be lost.
            } else if translated != Some(true) && resender.send(packet, place).is_ok() {
                Verdict::Discard
            } else {
                node.count(Outcome::EditFailed);
                Verdict::Pass
            }
        })?;
        *shared.tally.lock() = node.tally();
        if stopping && !served {
            return Ok(node.tally());
        }
    }
}
