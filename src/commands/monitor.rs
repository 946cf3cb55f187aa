//! `bertrace monitor`.

use std::collections::HashSet;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use bertrace_transit::Watcher;
use crossbeam::channel::{Receiver, Sender, bounded, select, tick, unbounded};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::args::MonitorArgs;
use crate::monitor::{Fleet, News, Plan, Schedule, Target};
use crate::names::Names;
use crate::shutdown::Shutdown;
use crate::{logging, metrics};

/// How many reports can wait for the thread that keeps the books.
const MAX_WAITING: usize = 4096;

/// The thread that turns reports into events and metrics.
struct Books {
    fleet: Arc<Mutex<Fleet>>,
    names: Names,
    targets: HashSet<String>,
    /// To the thread that probes.
    orders: Sender<Vec<Target>>,
}

pub fn run(args: &MonitorArgs) -> Result<ExitCode> {
    logging::for_daemon();
    let rounds = Duration::from_millis(100)..=Duration::from_hours(1);
    ensure!(
        rounds.contains(&args.round),
        "the round is {:?}, but must be from 100ms to 1h",
        args.round
    );
    let (shutdown, reloads) = Shutdown::listen_with_reload()?;
    let plan = Plan::read(&args.file, args.round)?;
    let schedule = Schedule::new(Watcher::start(args.counters.settings(&[])?)?, args.round);
    let fleet = Arc::new(Mutex::new(Fleet::new(args.round, args.max_links as usize)));
    let scraped = Arc::clone(&fleet);
    metrics::serve(args.metrics.metrics, metrics::MONITOR_PORT, move |page| {
        scraped.lock().fill(page, Instant::now())
    })?;

    // Resolving names can take long, so the file is read on a thread of its own.
    let ((deliver, plans), file, round) = (bounded(1), args.file.clone(), args.round);
    std::thread::spawn(move || {
        reloads.iter().try_for_each(|()| deliver.send(Plan::read(&file, round)).map_err(drop))
    });
    let ((orders, ordered), (tell, news)) = (unbounded(), bounded(MAX_WAITING));
    let mut books = Books {
        fleet,
        names: Names::new(Vec::new(), !args.no_dns),
        targets: HashSet::new(),
        orders,
    };
    books.adopt(plan);
    std::thread::scope(|scope| {
        let probing = scope.spawn(|| probe(schedule, &ordered, tell, &shutdown.flag));
        let kept = books.keep(&news, &plans, args.round);
        shutdown.flag.store(true, Ordering::Relaxed);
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
    stop: &AtomicBool,
) -> Result<()> {
    let mut missed = 0_u64;
    while !stop.load(Ordering::Relaxed) {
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

impl Books {
    /// Works until the probes have stopped, or nobody reads the events any longer.
    fn keep(
        &mut self,
        news: &Receiver<News>,
        plans: &Receiver<Result<Plan>>,
        round: Duration,
    ) -> Result<()> {
        let sweeps = tick(round);
        loop {
            let events = select! {
                recv(news) -> news => match news {
                    Ok(news) => self.record(news),
                    Err(_) => return Ok(()),
                },
                recv(plans) -> plan => self.reload(plan?),
                recv(sweeps) -> _ => self.fleet.lock().expire(Instant::now()),
            };
            for event in events {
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

    fn reload(&mut self, plan: Result<Plan>) -> Vec<Value> {
        self.fleet.lock().is_reloaded = plan.is_ok();
        let keep_going = |error: anyhow::Error| {
            tracing::error!("the old targets stay: {}", logging::describe(&error));
            Vec::new()
        };
        plan.map_or_else(keep_going, |plan| self.adopt(plan))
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
