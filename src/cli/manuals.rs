//! The manual pages and the shell completions, made from the commands' own definitions.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Arguments, Outcome};

pub fn completions(shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "railbridge", &mut script);
    Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
}

pub fn man_pages(folder: &Path) -> Outcome {
    Ok(clap_mangen::generate_to(Arguments::command(), folder)
        .map_err(|error| format!("{}: {error}", folder.display()))?)
}
