//! What the daemons have in common: the log, signals, reloads, systemd and `bertrace status`.

pub mod socket;
mod status;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::channel::{Receiver, bounded};
use parking_lot::Mutex;
use sd_notify::NotifyState;
pub use status::{Status, log_event};

use crate::args::{DaemonArgs, Role};
use crate::config::Call;
use crate::logging;
use crate::shutdown::Shutdown;

/// How soon a daemon notices a signal.
pub const LATENCY: Duration = Duration::from_millis(100);

/// The keys that a reload cannot change.
const FIXED: [&str; 12] = [
    "engine",
    "tc-hook",
    "queues",
    "threads",
    "listen",
    "metrics",
    "log-format",
    "round",
    "count",
    "json",
    "max-links",
    "no-dns",
];

/// What has become of the reloads.
#[derive(Debug, Clone, Default)]
struct Reloads {
    file: Option<String>,
    done: u64,
    /// Why the latest has failed.
    error: Option<String>,
    needs_restart: Vec<&'static str>,
}

/// The settings for a reload, with what is to be noted of them.
pub struct Reload<T>(Result<(T, Reloads)>);

pub struct Service {
    role: Role,
    pub shutdown: Shutdown,
    hangups: Receiver<()>,
    reloads: Arc<Mutex<Reloads>>,
    /// How often systemd wants to hear that it works, and when it last did.
    watchdog: Option<(Duration, Instant)>,
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot tell systemd: {error}");
    }
}

fn file_of(call: &Call) -> Option<String> {
    call.config.path().map(bertrace_counters::text::printable)
}

impl Service {
    /// From here on a signal waits until the daemon can attend to it.
    pub fn start(role: Role, args: &DaemonArgs, call: &Call) -> Result<Self> {
        logging::for_daemon(args.log.log_format);
        let (shutdown, hangups) = Shutdown::listen_with_reload()?;
        let file = file_of(call);
        file.iter().for_each(|file| tracing::info!("the configuration is {file}"));
        let reloads = Arc::new(Mutex::new(Reloads { file, ..Reloads::default() }));
        let watchdog = sd_notify::watchdog_enabled().map(|limit| (limit / 4, Instant::now()));
        Ok(Self { role, shutdown, hangups, reloads, watchdog })
    }

    /// Says that the daemon is at work. `describe` answers `bertrace status`. For each SIGHUP the
    /// result gets what `prepare` has made of the call, on a thread of its own, since names can
    /// take long to resolve.
    pub fn ready<T: Send + 'static>(
        &self,
        call: &Call,
        describe: impl Fn(&mut Status) + Send + 'static,
        prepare: impl Fn(&Call) -> Result<T> + Send + 'static,
    ) -> Receiver<Reload<T>> {
        let (role, reloads, started) = (self.role, Arc::clone(&self.reloads), Instant::now());
        socket::serve(role, move || {
            let mut status = Status::new(role, started.elapsed(), &reloads.lock().clone());
            describe(&mut status);
            status.finish()
        });
        let ((deliver, prepared), hangups) = (bounded(0), self.hangups.clone());
        let (repeat, first) = (call.repeater(), FIXED.map(|key| (key, call.values(key))));
        let read = move || {
            let call = repeat()?;
            let settings = call.command.validate(&call.config).and_then(|()| prepare(&call));
            let changed = first.iter().filter(|(key, values)| call.values(key) != *values);
            let needs_restart = changed.map(|(key, _)| *key).collect();
            let notes = Reloads { file: file_of(&call), needs_restart, ..Reloads::default() };
            Ok((settings.map_err(|error| call.explain(error))?, notes))
        };
        std::thread::spawn(move || {
            hangups.iter().try_for_each(|()| deliver.send(Reload(read())).map_err(drop))
        });
        notify(NotifyState::Ready);
        prepared
    }

    /// Has `apply` take a reload's settings, if it has any. Returns whether they are in force.
    pub fn reload<T>(
        &self,
        Reload(prepared): Reload<T>,
        apply: impl FnOnce(T) -> Result<()>,
    ) -> bool {
        match prepared.and_then(|(settings, notes)| apply(settings).map(|()| notes)) {
            Ok(notes) => {
                notes
                    .needs_restart
                    .iter()
                    .for_each(|key| tracing::warn!("`{key}` changes only with a restart"));
                let done = self.reloads.lock().done + 1;
                *self.reloads.lock() = Reloads { done, ..notes };
                tracing::info!("reloaded");
                true
            }
            Err(error) => {
                let error = logging::describe(&error);
                self.reloads.lock().error = Some(error.clone());
                tracing::error!("the old settings stay: {error}");
                false
            }
        }
    }

    /// Tells the watchdog that the daemon works.
    pub fn beat(&mut self) {
        if let Some((_, told)) =
            self.watchdog.as_mut().filter(|(interval, told)| told.elapsed() > *interval)
        {
            *told = Instant::now();
            notify(NotifyState::Watchdog);
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.shutdown.flag.load(Ordering::Relaxed)
    }
}
