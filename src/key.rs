//! Key files.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use bertrace_counters::text;
use bertrace_wire::Key;

use crate::logging;

/// Reads a key in hexadecimal. White space, and lines that start with `#`, do not count.
pub fn read(path: &Path) -> Result<Key> {
    let read = || {
        let text = text::read(path)?;
        let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
        let digits: String = lines.flat_map(str::split_whitespace).collect();
        // The decoder's own message would quote the key.
        let secret = hex::decode(digits).map_err(|_| {
            anyhow!("expected pairs of hexadecimal digits, as `openssl rand -hex 32` prints them")
        })?;
        anyhow::Ok(Key::new(&secret)?)
    };
    read().with_context(|| format!("cannot use the key file {}", path.display()))
}

/// A text for each of these key files that is no secret on this host. Many targets can name one.
pub fn exposures<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Vec<String> {
    let is_exposed = |path: &&Path| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o004 != 0)
    };
    let exposed = BTreeSet::from_iter(paths).into_iter().filter(is_exposed);
    exposed
        .map(|path| format!("every user can read the key file {}", text::printable(path)))
        .collect()
}

pub fn warn_of_exposures<'a>(paths: impl IntoIterator<Item = &'a Path>) {
    exposures(paths).iter().for_each(|text| logging::warn(text));
}
