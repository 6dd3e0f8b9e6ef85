//! `keymesh completions` and `keymesh man`, both made from the definition of the command line.

use std::path::Path;

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;

use crate::output::print_bytes;

pub(crate) fn completions(mut command: Command, shell: Shell) -> anyhow::Result<()> {
    // The generator would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "keymesh", &mut script);
    print_bytes(&script)
}

pub(crate) fn pages(command: Command, directory: &Path) -> anyhow::Result<()> {
    let written = std::fs::create_dir_all(directory).and_then(|()| clap_mangen::generate_to(command, directory));
    written.with_context(|| format!("cannot write to {}", directory.display()))
}
