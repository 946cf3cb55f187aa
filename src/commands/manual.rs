//! Shell completions and man pages, made of the command line's own description.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap_complete::Shell;

use crate::args;

pub fn completions(shell: Shell) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut args::cli(), "bertrace", &mut script);
    super::print(&String::from_utf8_lossy(&script)).map(|_| ExitCode::SUCCESS)
}

pub fn man_pages(dir: &Path) -> Result<ExitCode> {
    std::fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(args::cli(), dir))
        .with_context(|| format!("cannot write into {}", dir.display()))?;
    Ok(ExitCode::SUCCESS)
}
