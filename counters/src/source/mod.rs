//! Where counters come from, and which source serves which interface.

mod drivers;
mod ethtool;
mod files;
mod kernel;
mod named;
mod private;
mod procfs;
mod sysfs;

use std::ffi::OsString;
use std::fmt::Debug;
use std::io;
use std::path::Path;
use std::time::Instant;

pub use drivers::Driver;
use drivers::Drivers;
use nix::sys::statfs::{SYSFS_MAGIC, statfs};

use crate::{Error, Missing, Sample, Settings, text};

/// What an interface rests on.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) enum Stacking {
    /// Nothing that has counters for it.
    #[default]
    Port,
    /// One interface, as a VLAN does.
    Over(OsString),
    /// Its members.
    Bond(Vec<OsString>),
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) struct Interface {
    pub name: OsString,
    pub index: Option<u32>,
    pub stacking: Stacking,
}

/// A view of all of a host's interfaces. Times are measured from `epoch`.
trait Host: Debug + Send {
    fn list(&mut self, epoch: Instant) -> Result<Vec<Interface>, Error>;

    /// Reads an interface of the latest list. Unless it is `wanted`, its traffic is enough.
    fn read(
        &mut self,
        interface: &Interface,
        wanted: bool,
        epoch: Instant,
    ) -> Result<Sample, Missing>;
}

/// The host's own counters, and the files that replace some of them.
#[derive(Debug)]
pub(crate) struct Sources {
    host: Box<dyn Host>,
    files: Option<files::Files>,
}

impl Sources {
    pub fn open(settings: &Settings) -> Result<Self, Error> {
        let drivers = Drivers::new(&settings.drivers);
        let files =
            settings.counters_dir.as_deref().map(|dir| files::Files::new(dir, drivers.clone()));
        let host: Box<dyn Host> = match (&settings.sysfs_root, &settings.procfs_root) {
            (Some(root), _) => {
                let mut sysfs = sysfs::Sysfs::new(root, drivers);
                if statfs(root).is_ok_and(|fs| fs.filesystem_type() == SYSFS_MAGIC)
                    && !is_of_this_namespace(&mut sysfs)
                {
                    tracing::warn!(
                        "{} shows the interfaces of another network namespace",
                        text::printable(root)
                    );
                }
                Box::new(sysfs)
            }
            (None, Some(root)) => Box::new(procfs::Procfs::new(root)),
            (None, None) => own_host(drivers),
        };
        let mut sources = Self { host, files };
        sources.list(Instant::now())?;
        Ok(sources)
    }

    pub fn list(&mut self, epoch: Instant) -> Result<Vec<Interface>, Error> {
        let mut interfaces = self.host.list(epoch)?;
        if let Some(files) = &mut self.files {
            files.extend(&mut interfaces)?;
        }
        Ok(interfaces)
    }

    pub fn read(
        &mut self,
        interface: &Interface,
        wanted: bool,
        epoch: Instant,
    ) -> Result<Sample, Missing> {
        let replaced = self.files.as_ref().and_then(|files| files.read(&interface.name));
        replaced.unwrap_or_else(|| self.host.read(interface, wanted, epoch))
    }
}

/// The best view of this thread's network namespace that the process may use.
fn own_host(drivers: Drivers) -> Box<dyn Host> {
    let cause = match kernel::Kernel::open(drivers.clone()) {
        Ok(kernel) => return Box::new(kernel),
        Err(cause) => cause,
    };
    let mut sysfs = sysfs::Sysfs::new(Path::new("/sys"), drivers);
    if is_of_this_namespace(&mut sysfs) {
        tracing::warn!("cannot use netlink ({cause}), so counters come from sysfs");
        Box::new(sysfs)
    } else {
        tracing::warn!(
            "cannot use netlink ({cause}) and /sys is not of this network namespace, so counters come from procfs"
        );
        Box::new(own_procfs())
    }
}

fn own_procfs() -> procfs::Procfs {
    procfs::Procfs::new(Path::new("/proc/thread-self"))
}

/// sysfs shows the namespace of whoever mounted it. Names and indexes can be equal in two
/// namespaces, so each count of octets must also lie between two reads of procfs.
fn is_of_this_namespace(doubted: &mut dyn Host) -> bool {
    let trusted = &mut own_procfs();
    let octets = |host: &mut dyn Host| {
        let epoch = Instant::now();
        let mut interfaces = host.list(epoch).ok()?;
        interfaces.sort_by(|a, b| a.name.cmp(&b.name));
        let read = |interface: Interface| {
            Some((host.read(&interface, false, epoch).ok()?.rx_bytes?, interface.name))
        };
        interfaces.into_iter().map(read).collect::<Option<Vec<_>>>()
    };
    let (Some(before), Some(seen), Some(after)) =
        (octets(trusted), octets(doubted), octets(trusted))
    else {
        return false;
    };
    let mut rows = before.iter().zip(&seen).zip(&after);
    seen.len() == before.len()
        && rows.all(|((before, seen), after)| {
            seen.1 == before.1 && (before.0..=after.0).contains(&seen.0)
        })
}

fn source_error(path: &Path, cause: io::Error) -> Error {
    Error::Source { what: text::printable(path), cause }
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Missing {
    Missing::Unreadable(format!("{}: {cause}", text::printable(path)))
}
