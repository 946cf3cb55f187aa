//! What stands between a host, with its configuration, and the daemons that are to run on it.

mod counters;
mod host;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::args::{CheckArgs, Command, Role};
use crate::config::{Call, Config};
use crate::key;
use crate::logging::describe;
use crate::monitor::Plan;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    Ok,
    /// It works, but less well than it could.
    Warning,
    Problem,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub level: Level,
    pub topic: &'static str,
    pub text: String,
    pub remedy: Option<String>,
}

impl Finding {
    fn ok(topic: &'static str, text: impl Into<String>) -> Self {
        Self { level: Level::Ok, topic, text: text.into(), remedy: None }
    }

    fn warning(topic: &'static str, text: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Warning, remedy: Some(remedy.into()), ..Self::ok(topic, text) }
    }

    fn problem(topic: &'static str, text: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Problem, ..Self::warning(topic, text, remedy) }
    }
}

pub fn all(args: &CheckArgs, call: &Call) -> Vec<Finding> {
    let wrong = |error| {
        Finding::problem("configuration", describe(&error), "correct that, and check again")
    };
    let path = call.named_file();
    let (config, mut findings) = match path.as_deref().map(Config::read).transpose() {
        Ok(config) => (config.unwrap_or_default(), Vec::new()),
        Err(error) => (Config::default(), vec![wrong(error)]),
    };
    // The host can be tested even so, for the default settings.
    let (is_read, roles) = (findings.is_empty(), roles(args, &config));
    let (mut daemons, mut keys) = (Vec::new(), Vec::new());
    for &role in &roles {
        match daemon(role, config.path(), args, call) {
            Ok((daemon, key_files)) => {
                daemons.push(daemon);
                keys.extend(key_files);
            }
            Err(error) if is_read => findings.push(wrong(error)),
            Err(_) => {}
        }
    }
    findings.dedup();
    if findings.is_empty() {
        let roles = roles.iter().map(|role| role.name()).collect::<Vec<_>>().join(" and ");
        findings.push(Finding::ok(
            "configuration",
            match path {
                Some(path) => {
                    format!("{} is valid for {roles}", bertrace_counters::text::printable(path))
                }
                None => format!("there is no file; testing for {roles}"),
            },
        ));
    }
    findings.extend(key::exposures(keys.iter().map(PathBuf::as_path)).into_iter().map(|text| {
        Finding::warning("keys", text, "give it the mode 640, and the daemon's group")
    }));
    let is_router = is_meant(Role::Transit, args, &config);
    if is_read && !is_router && roles.contains(&Role::Transit) {
        findings.push(Finding::warning(
            "interfaces",
            "none are named, so transit would not start",
            "on a router, set `interfaces` under [transit]; an end of a path needs none",
        ));
    }
    if !args.config_only {
        findings.push(host::kernel(roles.contains(&Role::Transit)));
        daemons.iter().for_each(|daemon| findings.extend(host::for_daemon(daemon, is_router)));
        // A router's own interfaces say more than all of them.
        findings.extend(daemons.iter().find_map(counters::for_daemon).into_iter().flatten());
        findings.push(host::clock());
    }
    findings
}

/// Whether the flags or the file ask for this daemon.
fn is_meant(role: Role, args: &CheckArgs, config: &Config) -> bool {
    match role {
        _ if !args.role.is_empty() => args.role.contains(&role),
        Role::Transit if !args.interfaces.is_empty() => true,
        Role::Monitor => !config.targets.is_empty(),
        role => config.has_section(role.name()),
    }
}

fn roles(args: &CheckArgs, config: &Config) -> Vec<Role> {
    let roles = Role::value_variants().iter().copied();
    let roles: Vec<_> = roles.filter(|&role| is_meant(role, args, config)).collect();
    if roles.is_empty() { vec![Role::Transit, Role::Reflect] } else { roles }
}

/// The call that would start a daemon, and its key files, if its settings are valid.
fn daemon(
    role: Role,
    file: Option<&Path>,
    args: &CheckArgs,
    own: &Call,
) -> Result<(Call, Vec<PathBuf>)> {
    ensure!(
        role != Role::Monitor || file.is_some(),
        "the monitor needs a file with [[target]] tables"
    );
    let file = file.unwrap_or(Path::new("/dev/null"));
    let mut line = Vec::from(["bertrace", role.name(), "--config"].map(OsString::from));
    line.extend([file.into()].into_iter().chain(own.shared_flags()));
    line.extend(own.values("interfaces").into_iter().filter(|_| role == Role::Transit));
    let call = Call::new(line)?;
    call.command.validate(&call.config).map_err(|error| call.explain(error))?;
    let mut keys = Vec::new();
    match &call.command {
        Command::Transit(transit) => {
            // Without a word on the role, the question is only whether the host could be a router.
            if args.role.contains(&role) || call.config.has_section(role.name()) {
                transit.need_interfaces()?;
            }
            transit.export.settings()?;
        }
        Command::Reflect(reflect) => {
            reflect.export.settings()?;
            keys.extend(reflect.key_file().map(PathBuf::from));
        }
        Command::Monitor(monitor) => {
            keys.extend(Plan::new(&call.config, monitor.round()?)?.key_files().map(PathBuf::from));
        }
        _ => {}
    }
    Ok((call, keys))
}
