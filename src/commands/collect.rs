//! `bertrace collect`.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bertrace_probe::report::Verdict;
use bertrace_probe::{Collector, CollectorSettings, Refused};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use crate::args::{CollectArgs, Command, Role};
use crate::config::Call;
use crate::metrics::{self, Endpoint};
use crate::monitor::Fleet;
use crate::names::{self, Names, NodeNames};
use crate::service::{self, LATENCY, Service, Status};
use crate::view::text::Style;
use crate::{privileges, view};

const MAX_LINKS: usize = 10_000;

struct Receiver {
    socket: UdpSocket,
    collector: Arc<Mutex<Collector>>,
    started: Instant,
    buffer: Vec<u8>,
    refusals: u64,
}

fn settings(call: &Call) -> Result<(CollectorSettings, Vec<NodeNames>)> {
    let Command::Collect(args) = &call.command else { bail!("the call is not of collect") };
    Ok((args.settings()?, names::nodes(args.names.as_deref(), &call.config)?))
}

pub fn run(args: &CollectArgs, call: &Call) -> Result<ExitCode> {
    let mut service = Service::start(Role::Collect, &args.daemon, call)?;
    let (first, nodes) = settings(call)?;
    let socket =
        listen(args.listen).with_context(|| format!("cannot listen on {}", args.listen))?;
    let (address, endpoint) =
        (socket.local_addr()?, Endpoint::bind(args.daemon.metrics, metrics::COLLECT_PORT)?);
    privileges::keep(&[], &call.files());
    let mut names = Names::new(nodes, !args.no_dns);
    let collector = Arc::new(Mutex::new(Collector::new(first)?));
    let fleet = Arc::new(Mutex::new(Fleet::new(args.round, MAX_LINKS)));
    let scraped = (Arc::clone(&fleet), Arc::clone(&collector));
    endpoint.serve(move |page| {
        scraped.0.lock().fill(page, Instant::now());
        let (outcomes, exporters) = {
            let collector = scraped.1.lock();
            (collector.outcomes(), collector.exporters())
        };
        metrics::daemons::collector(page, outcomes, exporters);
    })?;
    let asked = (Arc::clone(&fleet), Arc::clone(&collector));
    let describe = move |status: &mut Status| {
        status.add("listen", "Listening on", vec![address.to_string()]);
        status.add("exporters", "Exporters", asked.1.lock().exporters());
        status.add_counts("inputs", "Inputs", asked.1.lock().outcomes());
        asked.0.lock().describe(status);
    };
    let reloads = service.ready(call, describe, settings);
    tracing::info!("listening on {address}");

    let mut receiver = Receiver {
        socket,
        collector,
        started: Instant::now(),
        buffer: vec![0; 1 << 16],
        refusals: 0,
    };
    let mut verdicts = Vec::new();
    for round in 1..=args.count.unwrap_or(u32::MAX) {
        while receiver.started.elapsed() < args.round * round && !service.is_stopped() {
            receiver
                .receive_until((receiver.started.elapsed() + LATENCY).min(args.round * round))?;
            service.beat();
            if let Ok(reload) = reloads.try_recv() {
                let is_reloaded = service.reload(reload, |(settings, nodes)| {
                    receiver.collector.lock().reconfigure(settings)?;
                    names.set_nodes(nodes);
                    Ok(())
                });
                fleet.lock().is_reloaded = is_reloaded;
            }
        }
        let is_last = service.is_stopped() || args.count == Some(round);
        if is_last {
            // What is on its way is read, and those packets get the rest of their wait.
            receiver.receive_until(receiver.started.elapsed() + 3 * LATENCY)?;
            let due = receiver.collector.lock().last_due();
            receiver.receive_until(due.unwrap_or_default())?;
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
    fn receive_until(&mut self, end: Duration) -> Result<()> {
        while self.started.elapsed() < end {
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
    events.iter().for_each(service::log_event);
    Ok(text)
}
