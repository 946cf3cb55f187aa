//! `bertrace monitor`.

use std::collections::HashSet;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use bertrace_counters::Meter;
use bertrace_transit::Watcher;
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded, select, tick, unbounded};
use nix::sys::stat::fstat;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::args::{Command, MonitorArgs, Role};
use crate::config::Call;
use crate::key;
use crate::metrics::{self, Endpoint};
use crate::monitor::{Fleet, News, Plan, Schedule, Target};
use crate::names::Names;
use crate::privileges::{self, Capability};
use crate::service::{self, LATENCY, Reload, Service, Status};

type Settings = (Plan, bertrace_counters::Settings);

/// How many reports can wait for the thread that keeps the books.
const MAX_WAITING: usize = 4096;

/// The thread that turns reports into events and metrics.
struct Books<'a> {
    fleet: Arc<Mutex<Fleet>>,
    names: Names,
    targets: HashSet<String>,
    watcher: &'a Watcher,
    /// To the thread that probes, which sets the flag whenever it has done a step.
    orders: Sender<Vec<Target>>,
    has_probed: &'a AtomicBool,
}

fn settings(call: &Call, round: Duration) -> Result<Settings> {
    let Command::Monitor(args) = &call.command else { bail!("the call is not of monitor") };
    let plan = Plan::new(&call.config, round)?;
    key::warn_of_exposures(plan.key_files());
    Ok((plan, args.counters.settings(&[], &call.config)))
}

pub fn run(args: &MonitorArgs, call: &Call) -> Result<ExitCode> {
    let mut service = Service::start(Role::Monitor, &args.daemon, call)?;
    let round = args.round()?;
    let (plan, counters) = settings(call, round)?;
    let endpoint = Endpoint::bind(args.daemon.metrics, metrics::MONITOR_PORT)?;
    let mut files = call.files();
    files.extend(plan.key_files().map(Into::into));
    files.dedup();
    privileges::keep(&[Capability::CAP_NET_RAW], &files);
    let (watcher, has_probed) = (&Watcher::start(counters)?, &AtomicBool::new(false));
    let fleet = Arc::new(Mutex::new(Fleet::new(round, args.max_links as usize)));
    let (scraped, asked, readings) = (Arc::clone(&fleet), Arc::clone(&fleet), watcher.readings());
    endpoint.serve(move |page| scraped.lock().fill(page, Instant::now()))?;
    let describe = move |status: &mut Status| {
        asked.lock().describe(status);
        status.add_readings(readings());
    };
    let reloads = service.ready(call, describe, move |call| settings(call, round));

    let ((orders, ordered), (tell, news)) = (unbounded(), bounded(MAX_WAITING));
    let (names, stop) = (Names::new(Vec::new(), !args.no_dns), Arc::clone(&service.shutdown.flag));
    let mut books = Books { fleet, names, targets: HashSet::new(), watcher, orders, has_probed };
    books.adopt(plan);
    std::thread::scope(|scope| {
        let probing = scope
            .spawn(|| probe(Schedule::new(watcher, round), &ordered, tell, [&stop, has_probed]));
        let kept = books.keep(&mut service, &news, &reloads, round);
        stop.store(true, Ordering::Relaxed);
        probing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(kept)
    })?;
    Ok(ExitCode::SUCCESS)
}

/// `tell` closes when this ends.
#[allow(clippy::needless_pass_by_value)]
fn probe(
    mut schedule: Schedule,
    orders: &Receiver<Vec<Target>>,
    tell: Sender<News>,
    [stop, has_probed]: [&AtomicBool; 2],
) -> Result<()> {
    let mut missed = 0_u64;
    while !stop.load(Ordering::Relaxed) {
        has_probed.store(true, Ordering::Relaxed);
        orders.try_iter().for_each(|targets| schedule.set_targets(targets));
        if schedule.step()?.is_some_and(|news| tell.try_send(news).is_err()) {
            missed += 1;
            if missed.is_power_of_two() {
                tracing::warn!("{missed} rounds were left out; is standard output being read?");
            }
        }
    }
    Ok(())
}

impl Books<'_> {
    /// Works until the probes have stopped, or nobody reads the events any longer.
    fn keep(
        &mut self,
        service: &mut Service,
        news: &Receiver<News>,
        reloads: &Receiver<Reload<Settings>>,
        round: Duration,
    ) -> Result<()> {
        let (sweeps, pulses) = (tick(round), tick(LATENCY / 4));
        // Where the log goes to the same place as the events, each alarm would stand there twice.
        let streams = [fstat(std::io::stdout()), fstat(std::io::stderr())];
        let [events, log] = streams.map(|file| file.map(|file| (file.st_dev, file.st_ino)));
        let logs_events = events != log;
        loop {
            let mut events = Vec::new();
            select! {
                recv(reloads) -> reload => {
                    let is_reloaded = service.reload(reload?, |(plan, counters)| {
                        self.watcher.reconfigure(Meter::open(counters)?, 0);
                        events = self.adopt(plan);
                        Ok(())
                    });
                    self.fleet.lock().is_reloaded = is_reloaded;
                },
                recv(sweeps) -> _ => events = self.fleet.lock().expire(Instant::now()),
                // Waking for each report would cost more than the report.
                recv(pulses) -> _ => {
                    if self.has_probed.swap(false, Ordering::Relaxed) {
                        service.beat();
                    }
                    for _ in 0..MAX_WAITING {
                        match news.try_recv() {
                            Ok(news) => events.extend(self.record(news)),
                            Err(TryRecvError::Disconnected) if events.is_empty() => return Ok(()),
                            Err(_) => break,
                        }
                    }
                },
            }
            for event in events {
                if logs_events {
                    service::log_event(&event);
                }
                if !super::print(&format!("{}\n", dated(event)))? {
                    return Ok(());
                }
            }
        }
    }

    fn record(&self, News { target, mut report }: News) -> Vec<Value> {
        if !self.targets.contains(&target.name) {
            return Vec::new();
        }
        report.iter_mut().for_each(|(_, report)| self.names.apply(report, target.host.as_deref()));
        let outcome =
            report.as_ref().map(|(test, report)| (Some(*test), report)).map_err(String::as_str);
        self.fleet.lock().add(&target.name, outcome, Instant::now())
    }

    fn adopt(&mut self, plan: Plan) -> Vec<Value> {
        self.names.set_nodes(plan.nodes);
        self.targets = plan.targets.iter().map(|target| target.name.clone()).collect();
        // It fails only once the probes have stopped, which ends this thread too.
        let _ = self.orders.send(plan.targets);
        tracing::info!(
            "watching {} target{}",
            self.targets.len(),
            if self.targets.len() == 1 { "" } else { "s" }
        );
        self.fleet.lock().keep_targets(&self.targets)
    }
}

fn dated(mut event: Value) -> Value {
    if let Some(keys) = event.as_object_mut() {
        keys.shift_insert(
            0,
            "time".into(),
            json!(humantime::format_rfc3339_millis(SystemTime::now()).to_string()),
        );
    }
    event
}
