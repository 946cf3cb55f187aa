//! Tables whose keys are the names of flags. The command line's parser reads them, so the two
//! cannot differ in what they accept.

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, Command, FromArgMatches};
use toml::{Spanned, Value};

use super::{Origin, schema};

/// The most values that a key or a flag can have.
pub const MAX_VALUES: usize = 1024;

pub type Keys = BTreeMap<Spanned<String>, Value>;

/// Whether its values are `NAME=VALUE`, so that later ones replace only those of the same name.
pub fn is_map(flag: &Arg) -> bool {
    flag.get_value_names().is_some_and(|names| names.iter().any(|name| name.contains('=')))
}

pub fn is_path(flag: &Arg) -> bool {
    let mut names = flag.get_value_names().into_iter().flatten();
    names.any(|name| ["FILE", "DIR"].contains(&name.as_str()))
}

impl Origin {
    /// The flags that `keys` stand for.
    pub fn flags(&self, keys: &Keys, command: &Command) -> Result<Vec<OsString>> {
        let mut flags = Vec::new();
        for (key, value) in keys {
            flags.extend(self.words(key, value, command)?);
        }
        Ok(flags)
    }

    /// The same for one key. A relative path starts at the file's directory.
    pub fn words(
        &self,
        key: &Spanned<String>,
        value: &Value,
        command: &Command,
    ) -> Result<Vec<OsString>> {
        let refuse = |problem: &str| self.error(&key.span(), &format!("`{key}` {problem}"));
        let flag = schema::flag(command, key.get_ref()).ok_or_else(|| {
            self.unknown_key(key.get_ref(), &key.span(), schema::keys(command).map(|(key, _)| key))
        })?;
        let values: Option<Vec<_>> = match (value, flag.get_action().takes_values()) {
            (&Value::Boolean(is_set), false) => {
                return Ok(Vec::from_iter(is_set.then(|| format!("--{key}").into())));
            }
            (_, false) => return Err(refuse("must be true or false")),
            (Value::String(path), _) if is_path(flag) => {
                let path = self.path.parent().unwrap_or(Path::new("")).join(path);
                return Ok(vec![
                    [format!("--{key}=").into(), path.into_os_string()].into_iter().collect(),
                ]);
            }
            (Value::Boolean(_), _) if key.get_ref() == "metrics" => {
                return Err(refuse("must be a port, an address and port, or \"off\""));
            }
            (Value::Array(items), _) => items.iter().map(word).collect(),
            (Value::Table(pairs), _) if is_map(flag) => {
                pairs.iter().map(|(name, value)| Some(format!("{name}={}", word(value)?))).collect()
            }
            (value, _) => word(value).map(|word| vec![word]),
        };
        let mut values =
            values.ok_or_else(|| refuse("must be a text or a number, or a list of them"))?;
        if values.len() > MAX_VALUES {
            return Err(refuse(&format!("has {} values, but can have {MAX_VALUES}", values.len())));
        } else if flag.is_positional() {
            if values.iter().any(|value| value.starts_with('-')) {
                return Err(refuse("cannot have a name that starts with a dash"));
            }
            return Ok(values.into_iter().map(Into::into).collect());
        } else if !matches!(flag.get_action(), ArgAction::Append) {
            values = vec![values.join(",")];
        } else if values.is_empty() && !is_map(flag) {
            // It would stand for the default, and an empty allow-list would let everybody in.
            return Err(refuse("is an empty list; leave it out to get the default"));
        }
        Ok(values.into_iter().map(|value| format!("--{key}={value}").into()).collect())
    }

    /// Checks `keys` by themselves. What they lack may come from the command line.
    pub fn check(&self, keys: &Keys, command: &Command) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        match command.clone().try_get_matches_from(self.flags(keys, command)?) {
            Err(error) if error.kind() != ErrorKind::MissingRequiredArgument => {
                Err(self.complaint(&error, keys, &(0..0)))
            }
            _ => Ok(()),
        }
    }

    /// Parses the `flags` that were made of `keys`. `table` is where those stand.
    pub fn parse<T: FromArgMatches>(
        &self,
        command: &mut Command,
        flags: &[OsString],
        keys: &Keys,
        table: &Range<usize>,
    ) -> Result<T> {
        let matches = command.try_get_matches_from_mut(flags);
        matches
            .and_then(|matches| T::from_arg_matches(&matches))
            .map_err(|error| self.complaint(&error, keys, table))
    }

    fn complaint(&self, error: &clap::Error, keys: &Keys, table: &Range<usize>) -> anyhow::Error {
        let told = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
        let key = key_in(error, ContextKind::InvalidArg);
        let problem = match error.kind() {
            ErrorKind::ArgumentConflict => {
                format!("cannot be used with `{}`", key_in(error, ContextKind::PriorArg))
            }
            ErrorKind::MissingRequiredArgument => "is needed by another key".into(),
            _ => {
                let rule = match (error.source(), told(ContextKind::ValidValue)) {
                    (Some(rule), _) => rule.to_string(),
                    (None, choices) if choices.is_empty() => "expected a value".into(),
                    (None, choices) => format!("expected one of {choices}"),
                };
                let rule = match rule.as_str() {
                    "invalid digit found in string" => "expected a whole number, from 0 up",
                    "number too large to fit in target type" => "it is too large",
                    "number would be zero for non-zero type" => "it must be at least 1",
                    rule if rule.starts_with('-') && rule.contains("not in 0..") => {
                        "expected a whole number, from 0 up"
                    }
                    rule => rule,
                };
                format!("cannot be {:.200?}: {rule}", told(ContextKind::InvalidValue))
            }
        };
        let span =
            keys.keys().find(|known| *known.get_ref() == key).map_or(table.clone(), Spanned::span);
        self.error(&span, &format!("`{key}` {problem}"))
    }
}

/// The key of the flag that the parser names in this role.
pub fn key_in(error: &clap::Error, role: ContextKind) -> String {
    let flag = error.get(role).map(ToString::to_string).unwrap_or_default();
    let name = flag.strip_prefix("--").and_then(|flag| flag.split([' ', '=', ',']).next());
    name.unwrap_or("interfaces").into()
}

fn word(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().into()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        _ => None,
    }
}
