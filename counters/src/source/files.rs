//! The counters directory: a file for each port whose real counters live outside this kernel.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use nix::libc::IFNAMSIZ;

use super::dated_file::read_dated;
use super::drivers::Drivers;
use super::file_format::Parser;
use super::host::{source_error, unreadable};
use super::interface::{Interface, Stacking};
use super::module_files::ModuleFiles;
use super::report::is_report;
use super::reports::Reports;
use crate::{Driver, Error, Missing, Module, Sample, text};

/// How many files may stand for interfaces that the kernel does not have.
const MAX_EXTRA_FILES: usize = 4096;

#[derive(Debug)]
pub(super) struct Files {
    dir: PathBuf,
    /// Whether `dir` is a report, in place of a directory.
    is_report: bool,
    parser: Parser,
    reports: Reports,
    /// The interfaces that have had a file. One that is gone for a moment is being replaced, and
    /// the kernel's counters must not stand in for it.
    served: HashSet<OsString>,
    modules: ModuleFiles,
    /// The ports that nothing but the file of their module stands for.
    only_modules: HashSet<OsString>,
}

impl Files {
    pub fn open(dir: &Path, configured: &[Driver]) -> Result<Self, Error> {
        Ok(Self {
            dir: dir.into(),
            is_report: dir.is_file(),
            parser: Parser::new(Drivers::new(configured)),
            reports: Reports::open(dir, configured)?,
            served: HashSet::new(),
            modules: ModuleFiles::default(),
            only_modules: HashSet::new(),
        })
    }

    /// Notes which of `interfaces` have a file, and adds one for each further file.
    pub fn extend(&mut self, interfaces: &mut Vec<Interface>) -> Result<(), Error> {
        let mut files = HashSet::new();
        if !self.is_report {
            let entries =
                fs::read_dir(&self.dir).map_err(|cause| source_error(&self.dir, cause))?;
            files.extend(entries.flatten().map(|entry| entry.file_name()));
        }
        self.reports.put_ports_for_files(&mut files);
        let earlier = std::mem::take(&mut self.served);
        for interface in interfaces.iter_mut() {
            if files.remove(&interface.name) || earlier.contains(&interface.name) {
                interface.stacking = Stacking::Port;
                interface.has_file = true;
                self.served.insert(interface.name.clone());
            }
        }
        let with_modules = self.modules.take_from(&mut files);
        let known: HashSet<_> = interfaces.iter().map(|interface| &interface.name).collect();
        let is_new = |port: &OsString| !known.contains(port) && !files.contains(port);
        self.only_modules = with_modules.into_iter().filter(is_new).collect();
        files.extend(self.only_modules.iter().cloned());
        let mut extra: Vec<_> = files
            .into_iter()
            .filter(|name| could_be_interface(name) || self.reports.has(name))
            .collect();
        extra.sort();
        extra.truncate(MAX_EXTRA_FILES);
        self.served.extend(extra.iter().cloned());
        interfaces.extend(extra.into_iter().map(|name| Interface {
            name,
            has_file: true,
            ..Interface::default()
        }));
        Ok(())
    }

    /// Whether the interface's counters come from a file.
    pub fn serves(&self, name: &OsStr) -> bool {
        self.served.contains(name)
    }

    /// The interface's module, if it has a file for one.
    pub fn module(&mut self, name: &OsStr) -> Option<Result<Module, Missing>> {
        self.modules.read(&self.dir, name)
    }

    pub fn read(&mut self, name: &OsStr, epoch: Instant) -> Result<Sample, Missing> {
        if self.only_modules.contains(name) {
            return Ok(Sample::new(epoch.elapsed()));
        }
        if let Some(replayed) = self.reports.read(name) {
            return replayed;
        }
        let path = self.dir.join(name);
        let file = read_dated(&path).map_err(|cause| unreadable(&path, cause))?;
        let content = text::decode(&file.content);
        if is_report(&content) {
            return Err(unreadable(&path, "a report is replayed only if it is there at the start"));
        }
        let mut sample = self.parser.parse(&content).map_err(|problem| {
            Missing::Unreadable(format!("{}: {}", problem.place(&path), problem.text))
        })?;
        // The file's own time makes rates exact, and shows when its writer has stopped.
        sample.at = file.written.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Ok(sample)
    }
}

/// Leaves out what editors and atomic writers leave beside a file.
fn could_be_interface(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    let scratch = name.starts_with(['.', '#'])
        || ["~", ".tmp", ".new", ".bak"].iter().any(|end| name.ends_with(end));
    name.len() < IFNAMSIZ && !scratch
}
