//! The configuration file.

mod call;
mod flags;
mod origin;
pub mod schema;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use bertrace_counters::{Driver, InterfaceRule, text};
pub use call::{Call, DEFAULT_PATH};
pub use flags::Keys;
pub use origin::Origin;
pub use schema::SECTIONS;
use serde::de::{DeserializeOwned, IntoDeserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::names::{self, NodeNames};

/// The tables that can be repeated, each with how often.
const LISTS: [(&str, usize); 4] =
    [("interface", 1024), ("driver", 256), ("node", 65_536), ("target", 50_000)];

/// A file whose every key is known, and has a value of the right form.
#[derive(Debug, Default)]
pub struct Config {
    /// The flags for every command that has them.
    shared: Keys,
    /// Those of one command, by its name.
    sections: BTreeMap<String, Keys>,
    pub interfaces: Vec<InterfaceRule>,
    pub drivers: Vec<Driver>,
    pub nodes: Vec<NodeNames>,
    /// What a monitor's targets have in common.
    pub defaults: Keys,
    pub targets: Vec<Spanned<Keys>>,
    pub origin: Origin,
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(path, &text::read(path).with_context(|| path.display().to_string())?)
    }

    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        let mut config = Self { origin: Origin::new(path, text), ..Self::default() };
        let root = DeTable::parse(text).map_err(|error| config.origin.refusal(&error, text))?;
        for (key, value) in root.into_inner() {
            config.add(Spanned::new(key.span(), key.get_ref().to_string()), value, text)?;
        }
        config.origin.check(&config.shared, schema::shared())?;
        Ok(config)
    }

    fn add(&mut self, key: Spanned<String>, value: Spanned<DeValue>, text: &str) -> Result<()> {
        let (name, origin) = (key.get_ref().as_str(), &self.origin);
        if let Some(span) = undecodable(&value) {
            return Err(origin.error(&span, "the value is not UTF-8; save the file as UTF-8"));
        }
        let mut tables = Vec::new();
        if let Some((_, most)) = LISTS.iter().find(|(list, _)| *list == name) {
            let refuse = |problem: String| origin.error(&key.span(), &problem);
            let list = value.get_ref().as_array();
            let list =
                list.ok_or_else(|| refuse(format!("expected [[{name}]], with two brackets")))?;
            if list.len() > *most {
                return Err(refuse(format!(
                    "there are {} [[{name}]] tables, but can be {most}",
                    list.len()
                )));
            }
            tables.extend(list.iter().map(Places::of));
        }
        let refuse =
            |index: usize, problem: &str| origin.error(tables[index].named_in(problem), problem);
        match name {
            "interface" => {
                self.interfaces = take(value, origin, text)?;
                for (index, rule) in self.interfaces.iter().enumerate() {
                    rule.validate().map_err(|problem| refuse(index, &problem.to_string()))?;
                }
            }
            "driver" => {
                self.drivers = take(value, origin, text)?;
                let is_wrong = |driver: &Driver| {
                    driver.lanes.as_ref().is_some_and(|lanes| !lanes.contains("{}"))
                };
                if let Some(index) = self.drivers.iter().position(is_wrong) {
                    return Err(refuse(index, "lanes needs {} for the lane's number"));
                }
            }
            "node" => {
                self.nodes = take(value, origin, text)?;
                names::check(&self.nodes).map_err(|(index, problem)| refuse(index, &problem))?;
            }
            "target" => self.targets = take(value, origin, text)?,
            "defaults" => self.defaults = take(value, origin, text)?,
            _ if schema::flag(schema::shared(), name).is_some() => {
                self.shared.insert(key, take(value, origin, text)?);
            }
            _ => {
                let command = schema::section(name).ok_or_else(|| {
                    let known = schema::keys(schema::shared()).map(|(key, _)| key);
                    let tables = SECTIONS.into_iter().chain(LISTS.map(|(name, _)| name));
                    origin.unknown_key(name, &key.span(), known.chain(tables).chain(["defaults"]))
                })?;
                let keys = take(value, origin, text)?;
                origin.check(&keys, command)?;
                self.sections.insert(name.into(), keys);
            }
        }
        Ok(())
    }

    /// The file, if there is one.
    pub fn path(&self) -> Option<&Path> {
        Some(self.origin.path.as_path()).filter(|path| !path.as_os_str().is_empty())
    }

    /// Whether anything is set for this command alone.
    pub fn has_section(&self, name: &str) -> bool {
        self.sections.get(name).is_some_and(|keys| !keys.is_empty())
    }

    /// The keys above the first table that `command` has.
    pub fn shared_with(
        &self,
        command: &clap::Command,
    ) -> impl Iterator<Item = (&Spanned<String>, &toml::Value)> {
        self.shared.iter().filter(|(key, _)| schema::flag(command, key.get_ref()).is_some())
    }
}

fn take<T: DeserializeOwned>(value: Spanned<DeValue>, origin: &Origin, text: &str) -> Result<T> {
    T::deserialize(value.into_deserializer()).map_err(|error| origin.refusal(&error, text))
}

/// What was not UTF-8 has been replaced. In a comment that does no harm.
fn undecodable(value: &Spanned<DeValue>) -> Option<Range<usize>> {
    match value.get_ref() {
        DeValue::String(text) => text.contains(char::REPLACEMENT_CHARACTER).then(|| value.span()),
        DeValue::Array(items) => items.iter().find_map(undecodable),
        DeValue::Table(table) => table.values().find_map(undecodable),
        _ => None,
    }
}

/// Where a table stands, and each of its keys.
struct Places(Range<usize>, Vec<(String, Range<usize>)>);

impl Places {
    fn of(table: &Spanned<DeValue>) -> Self {
        let keys = table.get_ref().as_table().into_iter().flat_map(DeTable::keys);
        Self(table.span(), keys.map(|key| (key.get_ref().to_string(), key.span())).collect())
    }

    /// That of the key with which `problem` starts, or else of the table.
    fn named_in(&self, problem: &str) -> &Range<usize> {
        let key = self.1.iter().find(|(key, _)| problem.split(' ').next() == Some(key));
        key.map_or(&self.0, |(_, span)| span)
    }
}

#[cfg(test)]
mod tests;
