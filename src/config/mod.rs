//! The configuration file.

mod flags;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bertrace_counters::{Driver, InterfaceRule, text};
pub use flags::{Keys, Origin};
use serde::Deserialize;
use toml::Spanned;

use crate::names::NodeNames;

/// What only a file can say: it is too long for flags.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(rename = "interface")]
    pub interfaces: Vec<InterfaceRule>,
    #[serde(rename = "driver")]
    pub drivers: Vec<Driver>,
    #[serde(rename = "node")]
    pub nodes: Vec<NodeNames>,
    /// What a monitor's targets have in common.
    pub defaults: Keys,
    #[serde(rename = "target")]
    pub targets: Vec<Spanned<Keys>>,
    #[serde(skip)]
    pub origin: Origin,
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        let parse = || {
            let text = text::read(path)?;
            let config = Self { origin: Origin::new(path, &text), ..toml::from_str(&text)? };
            check_encoding(&text)?;
            crate::names::check(&config.nodes)?;
            for (number, rule) in (1..).zip(&config.interfaces) {
                rule.validate().with_context(|| format!("[[interface]] number {number}"))?;
            }
            for driver in &config.drivers {
                let lanes_are_numbered =
                    driver.lanes.as_ref().is_none_or(|lanes| lanes.contains("{}"));
                ensure!(
                    lanes_are_numbered,
                    "[[driver]] {:?}: lanes needs {{}} for the lane's number",
                    driver.name
                );
            }
            anyhow::Ok(config)
        };
        parse().with_context(|| path.display().to_string())
    }
}

/// What was not UTF-8 has been replaced. In a comment that does no harm.
fn check_encoding(text: &str) -> Result<()> {
    let is_damaged = |text: &str| text.contains(char::REPLACEMENT_CHARACTER);
    if is_damaged(text) && is_damaged(&text.parse::<toml::Table>()?.to_string()) {
        let line =
            text.lines().position(|line| is_damaged(line) && !line.trim_start().starts_with('#'));
        bail!("line {} is not UTF-8; save the file as UTF-8", line.unwrap_or(0) + 1);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_code_page_is_refused_unless_it_is_in_a_comment() {
        let read = |bytes: &[u8]| {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            Config::read(file.path())
        };
        assert_eq!(read(b"# c\x9Cur\n[[node]]\nid = 1\nname = 'a'").unwrap().nodes.len(), 1);
        let error = read(b"# c\x9Cur\n[[node]]\nid = 1\nname = 'c\x9Cur'").unwrap_err();
        assert!(format!("{error:#}").contains("line 4 is not UTF-8"));
    }

    #[test]
    fn the_sample_is_valid() {
        let config = Config::read(
            concat!(env!("CARGO_MANIFEST_DIR"), "/examples/config/bertrace.toml").as_ref(),
        )
        .unwrap();
        assert_eq!((config.interfaces[0].raise, config.drivers[0].cache_ms), (Some(1e-9), 1000));
    }
}
