//! Key files.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Once;

use anyhow::{Context, Result, anyhow};
use bertrace_counters::text;
use bertrace_wire::Key;

use crate::logging;

/// Many targets can name one file.
static WARNING: Once = Once::new();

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
    let key = read().with_context(|| format!("cannot use the key file {}", path.display()))?;
    if let Some(text) = exposure(path) {
        WARNING.call_once(|| logging::warn(&text));
    }
    Ok(key)
}

/// What to warn of, if the key is no secret on this host.
pub fn exposure(path: &Path) -> Option<String> {
    let file = path.metadata().ok()?;
    (file.is_file() && file.permissions().mode() & 0o004 != 0)
        .then(|| format!("every user can read the key file {}", text::printable(path)))
}

/// For a caller that tells of each [`exposure`] itself.
pub fn do_not_warn() {
    WARNING.call_once(|| ());
}
