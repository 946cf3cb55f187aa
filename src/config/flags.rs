//! Tables whose keys are the names of flags. The command line's parser reads them, so the two
//! cannot differ in what they accept.

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::error::{ContextKind, ErrorKind};
use clap::{Command, FromArgMatches};
use toml::{Spanned, Value};

pub type Keys = BTreeMap<Spanned<String>, Value>;

/// The file that some keys come from.
#[derive(Debug, Clone, Default)]
pub struct Origin {
    path: PathBuf,
    /// Where each line ends.
    line_ends: Vec<usize>,
}

impl Origin {
    pub fn new(path: &Path, text: &str) -> Self {
        Self { path: path.into(), line_ends: text.match_indices('\n').map(|(at, _)| at).collect() }
    }

    /// The file and the line, for a message.
    pub fn place(&self, span: &Range<usize>) -> String {
        format!(
            "{}, line {}",
            self.path.display(),
            self.line_ends.partition_point(|&end| end < span.start) + 1
        )
    }

    /// The flags that `keys` stand for. A relative path starts at the file's directory.
    pub fn flags(&self, keys: &Keys, command: &Command) -> Result<Vec<OsString>> {
        let mut flags = Vec::new();
        for (key, value) in keys {
            let refuse = |problem: &str| anyhow!("{}: `{key}` {problem}", self.place(&key.span()));
            let Some(flag) =
                command.get_arguments().find(|flag| flag.get_long() == Some(key.get_ref()))
            else {
                // The parser knows the nearest name.
                flags.push(format!("--{key}").into());
                continue;
            };
            let is_path = flag.get_value_names().is_some_and(|names| {
                names.iter().any(|name| ["FILE", "DIR"].contains(&name.as_str()))
            });
            let value = match (value, flag.get_action().takes_values()) {
                (&Value::Boolean(is_set), false) => {
                    flags.extend(is_set.then(|| format!("--{key}").into()));
                    continue;
                }
                (_, false) => return Err(refuse("must be true or false")),
                (Value::String(path), _) if is_path => {
                    self.path.parent().unwrap_or(Path::new("")).join(path).into_os_string()
                }
                (Value::Array(items), _) => items
                    .iter()
                    .map(word)
                    .collect::<Option<Vec<_>>>()
                    .ok_or_else(|| refuse("must list texts or numbers"))?
                    .join(",")
                    .into(),
                (value, _) => {
                    word(value).ok_or_else(|| refuse("must be a text or a number"))?.into()
                }
            };
            flags.push([format!("--{key}=").into(), value].into_iter().collect());
        }
        Ok(flags)
    }

    /// Parses the `flags` that were made of `keys`. `table` is where those stand.
    pub fn parse<T: FromArgMatches>(
        &self,
        command: &mut Command,
        flags: &[OsString],
        keys: &Keys,
        table: &Range<usize>,
    ) -> Result<T> {
        let error = match command
            .try_get_matches_from_mut(flags)
            .and_then(|matches| T::from_arg_matches(&matches))
        {
            Ok(parsed) => return Ok(parsed),
            Err(error) => error,
        };
        let told = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
        let name = |kind| {
            told(kind)
                .trim_start_matches('-')
                .split([' ', '='])
                .next()
                .unwrap_or_default()
                .to_owned()
        };
        let key = name(ContextKind::InvalidArg);
        let problem = match (error.kind(), name(ContextKind::SuggestedArg)) {
            (ErrorKind::UnknownArgument, near) if near.is_empty() => "is no known key".into(),
            (ErrorKind::UnknownArgument, near) => {
                format!("is no known key; did you mean `{near}`?")
            }
            (ErrorKind::ArgumentConflict, _) => {
                format!("cannot be used with `{}`", name(ContextKind::PriorArg))
            }
            (ErrorKind::MissingRequiredArgument, _) => "is needed by another key".into(),
            _ => {
                let rule = error.source().map_or_else(
                    || format!("expected one of {}", told(ContextKind::ValidValue)),
                    ToString::to_string,
                );
                format!("cannot be {:?}: {rule}", told(ContextKind::InvalidValue))
            }
        };
        let span =
            keys.keys().find(|known| *known.get_ref() == key).map_or(table.clone(), Spanned::span);
        Err(anyhow!("{}: `{key}` {problem}", self.place(&span)))
    }
}

fn word(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        _ => None,
    }
}
