//! The counters directory: a file for each port whose real counters live outside this kernel.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use super::{Driver, Drivers, Interface, Stacking, named, source_error, unreadable};
use crate::sample::known_speed;
use crate::{Error, Missing, Sample, Source, text};

/// How many files may stand for interfaces that the kernel does not have.
const MAX_EXTRA_FILES: usize = 4096;

#[derive(Debug)]
pub(super) struct Files {
    dir: PathBuf,
    drivers: Drivers,
    standard: [Driver; 2],
    /// The interfaces that have had a file. One that is gone for a moment is being replaced, and
    /// the kernel's counters must not stand in for it.
    served: HashSet<OsString>,
}

impl Files {
    pub fn new(dir: &Path, drivers: Drivers) -> Self {
        Self { dir: dir.into(), drivers, standard: named::standard_names(), served: HashSet::new() }
    }

    /// Notes which of `interfaces` have a file, and adds one for each further file.
    pub fn extend(&mut self, interfaces: &mut Vec<Interface>) -> Result<(), Error> {
        let entries = fs::read_dir(&self.dir).map_err(|cause| source_error(&self.dir, cause))?;
        let mut files: HashSet<OsString> =
            entries.flatten().map(|entry| entry.file_name()).collect();
        let earlier = std::mem::take(&mut self.served);
        for interface in interfaces.iter_mut() {
            if files.remove(&interface.name) || earlier.contains(&interface.name) {
                interface.stacking = Stacking::Port;
                self.served.insert(interface.name.clone());
            }
        }
        let mut extra: Vec<_> = files.into_iter().filter(|name| could_be_interface(name)).collect();
        extra.sort();
        extra.truncate(MAX_EXTRA_FILES);
        self.served.extend(extra.iter().cloned());
        interfaces.extend(extra.into_iter().map(|name| Interface { name, ..Interface::default() }));
        Ok(())
    }

    /// `None` if the interface has no file.
    pub fn read(&self, name: &OsStr) -> Option<Result<Sample, Missing>> {
        self.served.contains(name).then(|| {
            let path = self.dir.join(name);
            let (content, written) = read_dated(&path).map_err(|cause| unreadable(&path, cause))?;
            let mut sample = self.parse(&content).map_err(|problem| match problem {
                Problem { line: Some(line), text } => {
                    Missing::Unreadable(format!("{}:{line}: {text}", text::printable(&path)))
                }
                Problem { line: None, text } => unreadable(&path, text),
            })?;
            // The file's own time makes rates exact, and shows when its writer has stopped.
            sample.at = written.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            Ok(sample)
        })
    }

    fn parse(&self, content: &str) -> Result<Sample, Problem> {
        let lines = Lines::parse(content)?;
        let driver_name = lines.text("driver").map(|(_, name)| text::printable(name));
        let driver = self.drivers.get(driver_name.as_deref());
        let names: Vec<&Driver> =
            driver.into_iter().chain(self.drivers.all()).chain(&self.standard).collect();
        let lookup = |name: &str| lines.number(name);
        let frames = named::frames(&names, &lookup, Source::File, None);
        let mut sample = Sample {
            driver: driver_name,
            carrier_changes: lookup("carrier_changes").or_else(|| lookup("link_down_events_phy")),
            speed: lines.setting("speed", parse_speed)?.flatten(),
            lanes: lookup("lanes").and_then(|lanes| lanes.try_into().ok()),
            fec: lines
                .setting("fec", |name| name.parse().map_err(|error: Error| error.to_string()))?,
            frames: frames.map(|frames| driver.map_or(frames, |driver| driver.qualify(frames))),
            fec_counters: named::fec(&names, &lookup, Source::File),
            rx_bytes: frames.map(|frames| frames.bytes).or_else(|| lookup("rx_bytes")),
            tx_bytes: lookup("tx_bytes_phy").or_else(|| lookup("tx_bytes")),
            ..Sample::default()
        };
        sample.fec_counters.narrow = driver.is_some_and(|driver| driver.blocks_are_32_bit);
        if let Some(problem) = lines.problem.take() {
            return Err(problem);
        }
        if sample.frames.is_none() && sample.fec_counters.totals().next().is_none() {
            let text = "needs rx_crc_errors with rx_packets and rx_bytes, FEC counters, or a driver's names for them";
            return Err(Problem { line: None, text: text.into() });
        }
        Ok(sample)
    }
}

/// Leaves out what editors and atomic writers leave beside a file.
fn could_be_interface(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    let scratch = name.starts_with(['.', '#'])
        || ["~", ".tmp", ".new", ".bak"].iter().any(|end| name.ends_with(end));
    name.len() < 16 && !scratch
}

/// A file's content, and when that content was written.
fn read_dated(path: &Path) -> io::Result<(String, SystemTime)> {
    let written = || {
        let metadata = fs::metadata(path)?;
        // Opening a pipe or a device could wait for ever.
        if metadata.is_file() {
            metadata.modified()
        } else {
            Err(io::Error::other("not a regular file"))
        }
    };
    let mut before = written()?;
    for _ in 0..3 {
        let (content, after) = (text::read(path)?, written()?);
        if std::mem::replace(&mut before, after) == after {
            return Ok((content, after));
        }
    }
    Err(io::Error::other("it changes during every read"))
}

/// Mb/s, with or without a unit, or one of the ways to say "unknown".
fn parse_speed(speed: &str) -> Result<Option<u32>, String> {
    let lower = speed.to_ascii_lowercase();
    let digits = lower.trim_end_matches(|c: char| !c.is_ascii_digit());
    let factor = match lower[digits.len()..].trim() {
        "" | "m" | "mb/s" | "mbps" | "mbit/s" => Some(1),
        "g" | "gb/s" | "gbps" | "gbit/s" => Some(1000),
        "unknown" | "unknown!" => return Ok(None),
        _ => None,
    };
    let megabits = digits
        .parse::<i64>()
        .ok()
        .zip(factor)
        .and_then(|(number, factor)| number.checked_mul(factor));
    megabits.map(known_speed).ok_or_else(|| {
        format!("speed is \"{}\", but must be a whole number of Mb/s", text::printable(speed))
    })
}

#[derive(Debug, PartialEq, Eq)]
struct Problem {
    line: Option<usize>,
    text: String,
}

/// The `name: value` lines of a file. A value is judged only when it is asked for, since a driver
/// prints hundreds that do not matter here.
struct Lines<'a> {
    /// By name: the line number and value of the first such line.
    values: HashMap<&'a str, (usize, &'a str)>,
    /// By name: a later line that gives it another value.
    conflicts: HashMap<&'a str, usize>,
    /// The latest value asked for that was no count, or not the only one.
    problem: Cell<Option<Problem>>,
}

impl<'a> Lines<'a> {
    fn parse(content: &'a str) -> Result<Self, Problem> {
        let (mut values, mut conflicts) = (HashMap::new(), HashMap::new());
        for (number, line) in (1..).zip(content.lines()) {
            let line = line.split('#').next().unwrap_or_default().trim();
            match line.rsplit_once(':') {
                Some((name, value)) => {
                    let (name, value) = (name.trim(), value.trim());
                    if values.entry(name).or_insert((number, value)).1 != value {
                        conflicts.insert(name, number);
                    }
                }
                // A title has no colon either. A name with a number behind it is a lost counter.
                None if looks_like_counter(line) => {
                    let text = format!("expected \"name: value\", found \"{}\"", excerpt(line));
                    return Err(Problem { line: Some(number), text });
                }
                None => {}
            }
        }
        Ok(Self { values, conflicts, problem: Cell::new(None) })
    }

    fn text(&self, name: &str) -> Option<(usize, &'a str)> {
        self.values.get(name).copied()
    }

    fn number(&self, name: &str) -> Option<u64> {
        let (line, value) = self.text(name)?;
        if let Some(&later) = self.conflicts.get(name) {
            let text = format!(
                "{name} has another value in line {line}; replace the file, and do not append to it"
            );
            self.problem.set(Some(Problem { line: Some(later), text }));
        }
        let number = value.parse().ok();
        if number.is_none() {
            let text =
                format!("{name} is \"{}\", but must be a count in plain digits", excerpt(value));
            self.problem.set(Some(Problem { line: Some(line), text }));
        }
        number
    }

    /// A line that people write themselves, or copy from `ethtool`, so its name has any case.
    fn setting<T>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Problem> {
        let found = self
            .values
            .iter()
            .filter(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, found)| found)
            .min();
        found
            .map(|&(line, value)| parse(value).map_err(|text| Problem { line: Some(line), text }))
            .transpose()
    }
}

fn looks_like_counter(line: &str) -> bool {
    let mut words = line.split([' ', '\t', '=', ',', ';']).filter(|word| !word.is_empty());
    match (words.next(), words.next(), words.next()) {
        (Some(name), Some(value), None) => {
            (name.contains('_') || ["speed", "fec"].contains(&name))
                && value.contains(|c: char| c.is_ascii_digit())
        }
        _ => false,
    }
}

fn excerpt(text: &str) -> String {
    text::printable(text.chars().take(40).collect::<String>())
}
