//! The flags that the sender and the reflector both have.

use std::path::PathBuf;

use anyhow::Result;
use bertrace_probe::Authentication;
use bertrace_wire::TimeFormat;
use bertrace_wire::stamp::Mode;
use clap::{Args, ValueEnum};

#[derive(Debug, Args)]
#[command(next_help_heading = "STAMP")]
pub struct StampArgs {
    /// The format of this end's timestamps
    #[arg(long, value_name = "FORMAT", default_value = "ntp")]
    timestamps: Format,
    /// A file with the key that both ends have, in hexadecimal
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// What the key protects [default: full]
    #[arg(long, value_name = "MODE", requires = "key_file")]
    auth: Option<Auth>,
    /// The pattern in the padding, in hexadecimal
    #[arg(long, value_name = "HEX", default_value = "ff00", value_parser = pattern)]
    pattern: Octets,
}

#[derive(Debug, Clone)]
struct Octets(Vec<u8>);

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Format {
    Ntp,
    Ptp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Auth {
    /// Authenticated mode
    Full,
    /// Unauthenticated mode with the HMAC TLV
    Tlvs,
}

fn pattern(text: &str) -> Result<Octets, String> {
    let octets = hex::decode(text.trim().to_lowercase().trim_start_matches("0x"))
        .ok()
        .filter(|octets| !octets.is_empty());
    octets.map(Octets).ok_or_else(|| "expected pairs of hexadecimal digits, such as aa55".into())
}

impl StampArgs {
    pub fn format(&self) -> TimeFormat {
        match self.timestamps {
            Format::Ntp => TimeFormat::Ntp,
            Format::Ptp => TimeFormat::Ptp,
        }
    }

    pub fn authentication(&self) -> Result<Option<Authentication>> {
        let mode =
            if self.auth == Some(Auth::Tlvs) { Mode::Unauthenticated } else { Mode::Authenticated };
        self.key_file
            .as_deref()
            .map(|path| Ok(Authentication::new(crate::key::read(path)?, mode)))
            .transpose()
    }

    pub fn pattern(&self) -> Vec<u8> {
        self.pattern.0.clone()
    }
}
