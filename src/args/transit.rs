//! The flags of `bertrace transit`.

use anyhow::{Result, ensure};
use bertrace_counters::Pattern;
use bertrace_transit::{EngineChoice, Settings, TcHook};
use bertrace_wire::stamp::PORT;
use clap::{Args, ValueEnum};

use super::shared::prefix;
use super::{CounterArgs, DaemonArgs, ExportArgs, NodeArgs};
use crate::config::Config;

#[derive(Debug, Args)]
pub struct TransitArgs {
    /// Act on packets received on these interfaces; globs such as 'eth*' are allowed
    #[arg(value_name = "IFACE")]
    pub interfaces: Vec<Pattern>,
    /// How packets are edited; auto takes eBPF where it can
    #[arg(long, default_value = "auto")]
    pub engine: Engine,
    /// How the eBPF programs are attached; auto takes tcx from Linux 6.6
    #[arg(long, value_name = "HOOK", default_value = "auto")]
    pub tc_hook: Hook,
    /// The userspace engine's queues, each with a thread, up to 64
    #[arg(long, value_name = "N", default_value_t = 1)]
    queues: usize,
    /// The UDP port of the probes
    #[arg(short = 'P', long, default_value_t = PORT, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: u16,
    /// Fill the TLVs of these addresses or prefixes only, and export only their packets [default: any]
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix)]
    pub allow: Vec<ipnet::IpNet>,
    #[command(flatten)]
    pub daemon: DaemonArgs,
    #[command(flatten)]
    pub node: NodeArgs,
    #[command(flatten)]
    pub export: ExportArgs,
    #[command(flatten)]
    pub counters: CounterArgs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Engine {
    Auto,
    Ebpf,
    Userspace,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Hook {
    Auto,
    Tcx,
    Clsact,
}

impl TransitArgs {
    /// All but those of export, which can wait for the resolver.
    pub fn settings(&self, config: &Config) -> Result<Settings> {
        let mut settings = Settings::default();
        (settings.node, settings.counters) =
            (self.node.settings(), self.counters.settings(&self.interfaces, config));
        (settings.node.port, settings.queues) = (self.port, self.queues);
        settings.allow.clone_from(&self.allow);
        settings.engine = match self.engine {
            Engine::Auto => EngineChoice::Auto,
            Engine::Ebpf => EngineChoice::Ebpf,
            Engine::Userspace => EngineChoice::Userspace,
        };
        settings.tc_hook = match self.tc_hook {
            Hook::Auto => TcHook::Auto,
            Hook::Tcx => TcHook::Tcx,
            Hook::Clsact => TcHook::Clsact,
        };
        settings.validate()?;
        Ok(settings)
    }

    pub fn need_interfaces(&self) -> Result<()> {
        ensure!(
            !self.interfaces.is_empty(),
            "name the interfaces to act on: as `bertrace transit <IFACE>...`, or as `interfaces` under [transit] in the configuration"
        );
        Ok(())
    }
}
