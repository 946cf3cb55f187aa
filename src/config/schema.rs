//! Which keys a file can have, and where. They are the flags of the command line.

use std::sync::LazyLock;

use clap::{Arg, Command};

use crate::args;

/// The commands that have a table of their own.
pub const SECTIONS: [&str; 7] =
    ["transit", "reflect", "monitor", "collect", "trace", "counters", "decode"];

static SHARED: LazyLock<Command> = LazyLock::new(|| ready(args::shared_flags()));
static COMMANDS: LazyLock<Vec<Command>> = LazyLock::new(|| {
    let cli = args::cli();
    SECTIONS.iter().filter_map(|name| cli.find_subcommand(name).cloned().map(ready)).collect()
});

fn ready(command: Command) -> Command {
    let mut command = command.no_binary_name(true).args_override_self(true);
    command.build();
    command
}

/// The keys that stand above the first table, and hold for every command that has them.
pub fn shared() -> &'static Command {
    &SHARED
}

pub fn section(name: &str) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| command.get_name() == name)
}

/// The flags of `command` that a file can give, each with its key.
pub fn keys(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command.get_arguments().filter_map(|flag| match (flag.get_long(), flag.get_id().as_str()) {
        (Some("config" | "help"), _) => None,
        (Some(key), _) | (None, key @ "interfaces") => Some((key, flag)),
        _ => None,
    })
}

pub fn flag<'a>(command: &'a Command, key: &str) -> Option<&'a Arg> {
    keys(command).find_map(|(own, flag)| (own == key).then_some(flag))
}

/// Where this key can stand, as in "under [transit] or [reflect]".
pub fn home_of(key: &str) -> Option<String> {
    if flag(shared(), key).is_some() {
        return Some("above the first table".into());
    } else if ["raise", "reuse", "pre-fec-raise", "pre-fec-reuse", "fec", "ioam-ber"].contains(&key)
    {
        return Some("under [[interface]]".into());
    }
    let homes = COMMANDS.iter().filter(|command| flag(command, key).is_some());
    let homes: Vec<_> = homes.map(|command| format!("[{}]", command.get_name())).collect();
    (!homes.is_empty()).then(|| format!("under {}", homes.join(" or ")))
}
