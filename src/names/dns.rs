//! Reverse DNS on threads of its own, so that a slow server holds up nothing.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};
use lru::LruCache;
use parking_lot::{Condvar, Mutex};

const THREADS: usize = 8;
/// How many questions can wait. A further one is asked again later.
const MAX_QUEUED: usize = 1024;
const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
/// How long an answer is believed, or the lack of one.
const LIFETIME: Duration = Duration::from_hours(1);

#[derive(Debug)]
struct Cache {
    /// Each with when it was asked for.
    names: LruCache<IpAddr, (Option<String>, Instant)>,
    unanswered: usize,
}

#[derive(Debug)]
pub struct Resolver {
    shared: Arc<(Mutex<Cache>, Condvar)>,
    questions: Sender<IpAddr>,
}

impl Resolver {
    /// The threads end once it is dropped.
    pub fn start() -> Self {
        let shared = Arc::new((
            Mutex::new(Cache { names: LruCache::sparse(MAX_NAMES), unanswered: 0 }),
            Condvar::new(),
        ));
        let (questions, queue) = bounded(MAX_QUEUED);
        for _ in 0..THREADS {
            let (shared, queue) = (Arc::clone(&shared), queue.clone());
            std::thread::spawn(move || {
                for address in queue {
                    let answer = dns_lookup::lookup_addr(&address).ok();
                    let mut cache = shared.0.lock();
                    if let Some((name, _)) =
                        cache.names.peek_mut(&address).filter(|_| answer.is_some())
                    {
                        *name = answer;
                    }
                    cache.unanswered -= 1;
                    shared.1.notify_all();
                }
            });
        }
        Self { shared, questions }
    }

    /// The name as far as it is known. It never waits for an answer.
    pub fn name(&self, address: IpAddr) -> Option<String> {
        let mut cache = self.shared.0.lock();
        let known = cache.names.get(&address).cloned();
        let is_fresh = known.as_ref().is_some_and(|(_, asked)| asked.elapsed() < LIFETIME);
        let name = known.and_then(|(name, _)| name);
        if !is_fresh && self.questions.try_send(address).is_ok() {
            cache.names.put(address, (name.clone(), Instant::now()));
            cache.unanswered += 1;
        }
        name
    }

    pub fn wait(&self, patience: Duration) {
        self.shared.1.wait_while_for(
            &mut self.shared.0.lock(),
            |cache| cache.unanswered > 0,
            patience,
        );
    }
}
