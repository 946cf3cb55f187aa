//! `bertrace decode`.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, StdoutLock, Write};
use std::ops::ControlFlow;
use std::process::ExitCode;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use bertrace_packet::Sniffer;

use crate::args::DecodeArgs;
use crate::config::Config;
use crate::decode::{Decoder, Frame, LinkType, file, tree};
use crate::logging::tell;
use crate::names::{self, Names};
use crate::privileges;
use crate::shutdown::Shutdown;
use crate::view::text::{self, Style};

struct Output<'a> {
    args: &'a DecodeArgs,
    decoder: Decoder,
    out: BufWriter<StdoutLock<'static>>,
    /// Whether a packet must be shown before the next has come.
    is_live: bool,
    written: io::Result<()>,
}

pub fn run(args: &DecodeArgs, config: &Config) -> Result<ExitCode> {
    let (names, decoder) =
        (Names::new(names::nodes(args.names.as_deref(), config)?, false), Decoder::new(args)?);
    let path = args.file.as_deref().filter(|path| path.as_os_str() != "-");
    let is_live = !path.is_some_and(std::path::Path::is_file);
    let mut output = Output {
        args,
        decoder,
        out: BufWriter::new(io::stdout().lock()),
        is_live,
        written: Ok(()),
    };
    let read = match (&args.interface, path) {
        (Some(interface), _) => sniff(interface, &mut output),
        (_, Some(path)) => File::open(path)
            .inspect(|_| privileges::keep(&[], &[]))
            .map_err(Into::into)
            .and_then(|input| file::read(input, |frame| output.add(frame)))
            .with_context(|| path.display().to_string()),
        _ => {
            ensure!(!io::stdin().is_terminal(), "name a capture file, or an interface with -i");
            privileges::keep(&[], &[]);
            // Ctrl-C ends the program that captures, and with it the input; the tables are still due.
            let _shutdown = Shutdown::on_interrupt()?;
            file::read(io::stdin(), |frame| output.add(frame)).context("standard input")
        }
    };
    if read.is_ok() || output.decoder.packets > 0 {
        output.finish(&names)?;
    }
    read.map(|()| ExitCode::SUCCESS)
}

fn sniff(interface: &str, output: &mut Output) -> Result<()> {
    let failed = |cause: io::Error| {
        let hint = if cause.kind() == ErrorKind::PermissionDenied {
            " (it needs root or CAP_NET_RAW)"
        } else {
            ""
        };
        anyhow!("cannot capture on {interface:?}{hint}: {cause}")
    };
    let sniffer =
        Sniffer::open(Some(interface).filter(|&name| name != "any"), Duration::from_millis(100))
            .map_err(failed)?;
    privileges::keep(&[], &[]);
    let (shutdown, mut buffer) = (Shutdown::listen()?, vec![0; 1 << 17]);
    tell!("Capturing on {interface:?}.");
    while !shutdown.flag.load(Ordering::Relaxed) {
        let Some((ether_type, bytes)) = sniffer
            .receive(&mut buffer)
            .with_context(|| format!("the capture on {interface:?} has ended"))?
        else {
            continue;
        };
        if output
            .add(&Frame {
                time: SystemTime::UNIX_EPOCH.elapsed().ok(),
                link_type: LinkType::Stripped(ether_type),
                bytes,
            })
            .is_break()
        {
            break;
        }
    }
    Ok(())
}

impl Output<'_> {
    fn add(&mut self, frame: &Frame) -> ControlFlow<()> {
        if let Some(fields) = self.decoder.add(frame, !self.args.summary) {
            let text = if self.args.json { format!("{fields}\n") } else { tree::render(&fields) };
            self.written = self
                .out
                .write_all(text.as_bytes())
                .and_then(|()| if self.is_live { self.out.flush() } else { Ok(()) });
        }
        if self.written.is_err() || self.args.count == Some(self.decoder.known) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    fn finish(self, names: &Names) -> Result<()> {
        let Self { args, decoder, mut out, written, .. } = self;
        let write_report = |mut report| {
            names.apply(&mut report, None);
            let text = if args.json {
                serde_json::to_string(&report)?
            } else {
                text::render(&report, Style::for_stdout(false))
            };
            writeln!(out, "{text}")
        };
        match written
            .and_then(|()| decoder.capture.reports().try_for_each(write_report))
            .and_then(|()| out.flush())
        {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            result => result.context("cannot write to standard output")?,
        }
        decoder.totals().iter().for_each(|sentence| tell!("{sentence}"));
        Ok(())
    }
}
