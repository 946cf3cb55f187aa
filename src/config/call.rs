//! A command with its settings: those of the file, under those of the command line.

use std::ffi::OsString;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::error::{ContextKind, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches};
use toml::Spanned;

use super::flags::{MAX_VALUES, is_map, is_path, key_in};
use super::{Config, schema};
use crate::args::{self, Command};

pub const DEFAULT_PATH: &str = "/etc/bertrace/bertrace.toml";
/// It names another default, or none if it is empty.
const VARIABLE: &str = "BERTRACE_CONFIG";

/// The words of a command line, and those that a file adds.
#[derive(Debug, Default)]
struct Words {
    /// The program and the command.
    head: Vec<OsString>,
    from_file: Vec<(Spanned<String>, Vec<OsString>)>,
    given: Vec<OsString>,
}

#[derive(Debug)]
pub struct Call {
    pub command: Command,
    pub config: Config,
    matches: ArgMatches,
    line: Vec<OsString>,
    words: Words,
}

impl Call {
    /// A wrong command line, and a request for help, give a `clap::Error`.
    pub fn new(line: Vec<OsString>) -> Result<Self> {
        Self::with_default(args::with_command(line), default_path())
    }

    /// A function that makes the same call again, with the file as it is then.
    pub fn repeater(&self) -> impl Fn() -> Result<Self> + Send + use<> {
        // A file that has gone must not pass for an empty one.
        let (line, path) = (self.line.clone(), self.config.path().map(PathBuf::from));
        move || Self::with_default(line.clone(), path.clone().or_else(default_path))
    }

    fn with_default(line: Vec<OsString>, default: Option<PathBuf>) -> Result<Self> {
        let (head, given) = line.split_at(line.len().min(2));
        let mut words = Words { head: head.into(), given: given.into(), ..Words::default() };
        let mut config = Config::default();
        if let Some(command) = line.get(1).and_then(|name| schema::section(name.to_str()?)) {
            let switched_off = words.take_switches(command);
            // Only a request for help fails here.
            if let Ok(given) =
                command.clone().ignore_errors(true).try_get_matches_from(&words.given)
            {
                let named = |id| given.try_get_one::<PathBuf>(id).ok().flatten().cloned();
                let path =
                    named("config").or(named("file").filter(|_| command.get_name() == "monitor"));
                config =
                    path.or(default).as_deref().map(Config::read).transpose()?.unwrap_or_default();
                let is_given = |flag: &Arg| {
                    given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
                        || switched_off.contains(&flag)
                };
                words.add_file(&config, command, is_given)?;
            }
        }
        let (command, matches) = words.parse(None).map_err(|error| words.blame(&config, error))?;
        for id in matches.ids().filter(|id| id.as_str().starts_with(char::is_lowercase)) {
            let count = matches.get_raw(id.as_str()).map_or(0, |values| values.len());
            let name = id.as_str().replace('_', "-");
            ensure!(
                count <= MAX_VALUES,
                "`{name}` has {count} values, but can have at most {MAX_VALUES}"
            );
        }
        Ok(Self { command, config, matches, line, words })
    }

    /// `error` with the line of the key that has caused it, if one has.
    pub fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        let problem = |without| match self.words.parse(without) {
            Ok((command, _)) => {
                Some(command.validate(&self.config).err().map(|error| format!("{error:#}")))
            }
            Err(_) => None,
        };
        if self.words.from_file.is_empty() {
            return error;
        }
        let Some(Some(own)) = problem(None) else { return error };
        // The culprit is the key without which all is well, or else without which that problem is gone.
        let keys = self.words.from_file.iter().enumerate();
        let tries = keys.filter_map(|(index, (key, _))| Some((problem(Some(index))?, key)));
        let culprit = tries
            .filter(|(left, _)| left.as_ref() != Some(&own))
            .min_by_key(|(left, _)| left.is_some());
        culprit.map_or(error, |(_, key)| {
            self.config.origin.error(&key.span(), &format!("`{key}`: {own}"))
        })
    }

    /// The values of the flag with this key, as they were written.
    pub fn values(&self, key: &str) -> Vec<OsString> {
        let values = self.matches.try_get_raw(&key.replace('-', "_")).ok().flatten();
        values.into_iter().flatten().map(Into::into).collect()
    }

    /// Those of its flags that a file could have above its first table.
    pub fn shared_flags(&self) -> Vec<OsString> {
        let is_given = |flag: &Arg| {
            let id = flag.get_id().as_str();
            self.matches.try_contains_id(id).is_ok()
                && self.matches.value_source(id) == Some(ValueSource::CommandLine)
        };
        let keys = schema::keys(schema::shared()).filter(|(_, flag)| is_given(flag));
        let words = |key: &str| {
            let flag = OsString::from(format!("--{key}="));
            self.values(key)
                .into_iter()
                .map(move |value| [flag.clone(), value].into_iter().collect())
        };
        keys.flat_map(|(key, _)| words(key)).collect()
    }

    /// The file that `--config` or the default names.
    pub fn named_file(&self) -> Option<PathBuf> {
        self.values("config").pop().map(PathBuf::from).or_else(default_path)
    }

    /// The files and directories that it reads.
    pub fn files(&self) -> Vec<PathBuf> {
        let command = self.line.get(1).and_then(|name| schema::section(name.to_str()?));
        let keys = command.into_iter().flat_map(schema::keys).filter(|(_, flag)| is_path(flag));
        let named = keys.flat_map(|(key, _)| self.values(key)).map(PathBuf::from);
        named.chain(self.config.path().map(PathBuf::from)).collect()
    }
}

fn default_path() -> Option<PathBuf> {
    if let Some(path) = std::env::var_os(VARIABLE) {
        return (!path.is_empty()).then(|| path.into());
    }
    let is_missing =
        Path::new(DEFAULT_PATH).metadata().is_err_and(|error| error.kind() == NotFound);
    (!is_missing).then(|| DEFAULT_PATH.into())
}

impl Words {
    /// Takes `--switch=true` and `--switch=false` apart, and returns the switches that are off.
    fn take_switches<'a>(&mut self, command: &'a clap::Command) -> Vec<&'a Arg> {
        let mut off = Vec::new();
        self.given.retain_mut(|word| {
            let pair = word.to_str().and_then(|word| word.strip_prefix("--")?.split_once('='));
            let switch = pair.and_then(|(key, value)| {
                Some((key, schema::flag(command, key)?, value.parse().ok()?))
            });
            match switch.filter(|(_, flag, _)| !flag.get_action().takes_values()) {
                Some((key, _, true)) => *word = format!("--{key}").into(),
                Some((_, flag, false)) => {
                    off.push(flag);
                    return false;
                }
                None => {}
            }
            true
        });
        off
    }

    /// Adds the keys that the command line neither overrides nor contradicts.
    fn add_file(
        &mut self,
        config: &Config,
        command: &clap::Command,
        is_given: impl Fn(&Arg) -> bool,
    ) -> Result<()> {
        let section = config.sections.get(command.get_name());
        let shared = config
            .shared_with(command)
            .map(|(key, value)| (key, value, section.is_some_and(|keys| keys.contains_key(key))));
        for (key, value, is_overridden) in
            shared.chain(section.into_iter().flatten().map(|(key, value)| (key, value, false)))
        {
            let Some(flag) = schema::flag(command, key.get_ref()) else { continue };
            let words = config.origin.words(key, value, command)?;
            let beside = command.clone().try_get_matches_from(words.iter().chain(&self.given));
            let contradicts =
                beside.is_err_and(|error| error.kind() == ErrorKind::ArgumentConflict);
            if !contradicts && (is_map(flag) || !(is_overridden || is_given(flag))) {
                self.from_file.push((key.clone(), words));
            }
        }
        Ok(())
    }

    /// `without` is the index of a key to leave out.
    fn parse(&self, without: Option<usize>) -> Result<(Command, ArgMatches), clap::Error> {
        let keys = self.from_file.iter().enumerate().filter(|(index, _)| Some(*index) != without);
        let words =
            self.head.iter().chain(keys.flat_map(|(_, (_, words))| words)).chain(&self.given);
        args::parse(words.cloned())
    }

    fn blame(&self, config: &Config, error: clap::Error) -> anyhow::Error {
        let culprit = (0..self.from_file.len()).find(|&index| self.parse(Some(index)).is_ok());
        match culprit.map(|index| &self.from_file[index].0) {
            Some(key) if error.kind() == ErrorKind::MissingRequiredArgument => {
                let needed = key_in(&error, ContextKind::InvalidArg);
                config.origin.error(&key.span(), &format!("`{key}` needs `{needed}` beside it"))
            }
            _ => error.into(),
        }
    }
}
