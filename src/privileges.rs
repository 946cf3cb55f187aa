//! Gives up the capabilities that a command no longer needs.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

pub use caps::Capability;
use caps::errors::CapsError;
use caps::{CapSet, CapsHashSet};

/// The running kernel's major and minor version.
pub fn kernel_version() -> Option<(u32, u32)> {
    let host = nix::sys::utsname::uname().ok()?;
    let mut numbers = host.release().to_str()?.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

pub fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Leaves this thread, and those that it starts, at most the `needed` capabilities, for good. They
/// also keep the right to read any file, if one of `files` could not be read otherwise.
pub fn keep(needed: &[Capability], files: &[PathBuf]) {
    if let Err(error) = confine(&needed.iter().copied().collect(), files) {
        crate::logging::warn(&format!("cannot give up its capabilities: {error}"));
    }
}

fn confine(needed: &CapsHashSet, files: &[PathBuf]) -> Result<(), CapsError> {
    // It only narrows what a program could gain, and none is started.
    let _ = nix::sys::prctl::set_no_new_privs();
    let held = caps::read(None, CapSet::Effective)?;
    let mut kept = needed & &held;
    caps::set(None, CapSet::Effective, &kept)?;
    if files.iter().any(|path| is_denied(path)) {
        let overrides = [Capability::CAP_DAC_READ_SEARCH, Capability::CAP_DAC_OVERRIDE];
        kept.extend(overrides.into_iter().find(|capability| held.contains(capability)));
    }
    caps::set(None, CapSet::Effective, &held)?;
    if held.contains(&Capability::CAP_SETPCAP) {
        for capability in &caps::read(None, CapSet::Bounding)? - &kept {
            caps::drop(None, CapSet::Bounding, capability)?;
        }
    }
    // This empties the ambient set too.
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)
}

/// Whether a file, or a directory or a file in it, is there but may not be read.
fn is_denied(path: &Path) -> bool {
    // Opening a pipe could wait for ever.
    let open =
        |path: &Path| if path.metadata()?.is_file() { File::open(path).map(drop) } else { Ok(()) };
    let is_refusal = |result: io::Result<()>| {
        result.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    };
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().any(|entry| is_refusal(open(&entry.path()))),
        Err(error) => is_refusal(Err(error)) || is_refusal(open(path)),
    }
}
