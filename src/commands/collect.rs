//! `bertrace collect`.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bertrace_probe::report::Verdict;
use bertrace_probe::{Collector, Refused};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use crate::args::CollectArgs;
use crate::monitor::Fleet;
use crate::names::Names;
use crate::shutdown::Shutdown;
use crate::view::text::Style;
use crate::{logging, metrics, view};

const MAX_LINKS: usize = 10_000;
/// How soon the end of a round, or a request to stop, is noticed.
const LATENCY: Duration = Duration::from_millis(100);

struct Receiver {
    socket: UdpSocket,
    collector: Arc<Mutex<Collector>>,
    started: Instant,
    buffer: Vec<u8>,
    refusals: u64,
}

pub fn run(args: &CollectArgs) -> Result<ExitCode> {
    logging::for_daemon();
    let rounds = Duration::from_secs(1)..=Duration::from_hours(1);
    ensure!(
        rounds.contains(&args.round),
        "the round is {:?}, but must be from 1s to 1h",
        args.round
    );
    let (shutdown, names) =
        (Shutdown::listen()?, Names::from_file(args.names.as_deref(), !args.no_dns)?);
    let collector = Arc::new(Mutex::new(Collector::new(args.settings())?));
    let socket =
        listen(args.listen).with_context(|| format!("cannot listen on {}", args.listen))?;
    let fleet = Arc::new(Mutex::new(Fleet::new(args.round, MAX_LINKS)));
    let scraped = (Arc::clone(&fleet), Arc::clone(&collector));
    metrics::serve(args.metrics.metrics, metrics::COLLECT_PORT, move |page| {
        scraped.0.lock().fill(page, Instant::now());
        let (outcomes, exporters) = {
            let collector = scraped.1.lock();
            (collector.outcomes(), collector.exporters())
        };
        metrics::daemons::collector(page, outcomes, exporters);
    })?;
    tracing::info!("listening on {}", socket.local_addr()?);

    let mut receiver = Receiver {
        socket,
        collector,
        started: Instant::now(),
        buffer: vec![0; 1 << 16],
        refusals: 0,
    };
    let (is_stopped, mut verdicts) = (|| shutdown.flag.load(Ordering::Relaxed), Vec::new());
    for round in 1..=args.count.unwrap_or(u32::MAX) {
        receiver.receive_until(args.round * round, is_stopped)?;
        let is_last = is_stopped() || args.count == Some(round);
        if is_last {
            // What is on its way is read, and those packets get the rest of their wait.
            receiver.receive_until(receiver.started.elapsed() + 3 * LATENCY, || false)?;
            let due = receiver.collector.lock().last_due();
            receiver.receive_until(due.unwrap_or_default(), || false)?;
        }
        let text =
            end_round(&mut receiver.collector.lock(), &fleet, &names, args.json, &mut verdicts)?;
        if !super::print(&text)? || is_last {
            break;
        }
    }
    tracing::info!(
        "stopped: {}",
        bertrace_counters::text::counts(receiver.collector.lock().outcomes())
    );
    let worst = [Verdict::BadLink, Verdict::Inconclusive, Verdict::Clean]
        .into_iter()
        .find(|verdict| verdicts.contains(verdict));
    Ok(if args.count.is_some() {
        super::exit_code(worst.unwrap_or(Verdict::Unreachable))
    } else {
        ExitCode::SUCCESS
    })
}

fn listen(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = match Socket::new(Domain::for_address(address), Type::DGRAM, None) {
        Err(_) if address.is_ipv6() && address.ip().is_unspecified() => {
            return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_recv_buffer_size(8 << 20)?;
    socket.set_read_timeout(Some(LATENCY))?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

impl Receiver {
    fn receive_until(&mut self, end: Duration, is_stopped: impl Fn() -> bool) -> Result<()> {
        while self.started.elapsed() < end && !is_stopped() {
            let (len, from) = match self.socket.recv_from(&mut self.buffer) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                result => result.context("cannot receive")?,
            };
            let Err(refused) =
                self.collector.lock().handle(&self.buffer[..len], from, self.started.elapsed())
            else {
                continue;
            };
            // Anybody can send more, so the log thins out.
            self.refusals += 1;
            if self.refusals.is_power_of_two() {
                let advice = if refused == Refused::NotAllowed { "; see --allow" } else { "" };
                tracing::warn!(
                    "a message from {} was not used: {refused}{advice}",
                    from.ip().to_canonical()
                );
            }
        }
        self.collector.lock().advance(self.started.elapsed());
        Ok(())
    }
}

/// Returns what is to be printed, and adds the round's new `verdicts`.
fn end_round(
    collector: &mut Collector,
    fleet: &Mutex<Fleet>,
    names: &Names,
    is_json: bool,
    verdicts: &mut Vec<Verdict>,
) -> Result<String> {
    let (mut fleet, now, mut tests, mut text) =
        (fleet.lock(), Instant::now(), HashSet::new(), String::new());
    let mut events = Vec::new();
    for mut report in collector.reports() {
        names.apply(&mut report, None);
        let source = report.source.map(|source| source.to_string()).unwrap_or_default();
        let name = format!(
            "{source} -> {} by {}",
            SocketAddr::new(report.target, report.port),
            view::name_of(report.method)
        );
        events.extend(fleet.add(&name, Ok((None, &report)), now));
        tests.insert(name);
        verdicts.extend(Some(report.verdict).filter(|verdict| !verdicts.contains(verdict)));
        text += &if is_json {
            serde_json::to_string(&report)?
        } else {
            view::text::render(&report, Style::for_stdout(false))
        };
        text.push('\n');
    }
    collector.start_round();
    events.extend(fleet.keep_targets(&tests));
    events.extend(fleet.expire(now));
    events.iter().for_each(|event| tracing::warn!("{event}"));
    Ok(text)
}
