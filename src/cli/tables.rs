//! `railbridge import` and `railbridge export`.

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::time::Duration;

use clap::Args;
use serde_json::Value;

use super::Outcome;
use super::client::{Client, Gateway, list, text};
use crate::sheet::Table;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Args)]
pub struct Target {
    table: Table,
    #[command(flatten)]
    gateway: Gateway,
}

impl Target {
    fn table(&self) -> String {
        format!("{:?}", self.table).to_lowercase()
    }
}

fn show_progress(client: &Client) -> Option<()> {
    let progress: Value = client.send("GET", "import", &[]).ok()?.read_json().ok()?;
    let total = progress["total"].as_u64().map(|total| format!(" of {total}")).unwrap_or_default();
    eprint!("\r\x1b[K{}: {}{total} rows", progress["stage"].as_str()?, progress["done"]);
    Some(())
}

pub fn import(target: &Target, file: &Path, dry_run: bool, prune: bool) -> Outcome {
    let (client, bytes) =
        (Client::new(&target.gateway)?, std::fs::read(file).map_err(|error| format!("{}: {error}", file.display()))?);
    let path = format!("import/{}?dry_run={dry_run}&prune={prune}", target.table());
    let outcome = std::thread::scope(|scope| {
        let upload = scope.spawn(|| client.send("POST", &path, &bytes));
        while !upload.is_finished() && std::io::stderr().is_terminal() {
            show_progress(&client);
            std::thread::sleep(PROGRESS_INTERVAL);
            eprint!("\r\x1b[K");
        }
        upload.join()
    });
    let difference: Value = outcome.map_err(|_| "the upload has failed")??.with_config().read_json()?;
    list(&difference["ignored_columns"])
        .iter()
        .for_each(|name| eprintln!("warning: the column {name} was passed over"));
    if let Some(encoding) = difference["encoding"].as_str() {
        eprintln!(
            "warning: the file is not Unicode, and was read as {encoding}; if names look wrong, save it as CSV UTF-8"
        );
    }
    list(&difference["warnings"]).iter().for_each(|finding| eprintln!("{}", super::readiness::describe(finding)));
    let mut out = std::io::stdout().lock();
    if !difference["sheet"].is_null() {
        writeln!(out, "From the sheet {}:", text(&difference["sheet"]))?;
    }
    for change in list(&difference["changes"]).iter().filter(|_| dry_run) {
        let cell = |cell: &Value| match text(&change["action"]).as_str() {
            "added" => format!("{} {}", text(&cell["column"]), text(&cell["to"])),
            "removed" => format!("{} {}", text(&cell["column"]), text(&cell["from"])),
            _ => format!("{} {} -> {}", text(&cell["column"]), cell["from"], cell["to"]),
        };
        let cells: Vec<String> = list(&change["cells"]).iter().map(cell).collect();
        writeln!(out, "{:<8}{}: {}", text(&change["action"]), text(&change["id"]), cells.join(", "))?;
    }
    let counts = ["added", "changed", "removed", "unchanged"].map(|name| format!("{} {name}", difference[name]));
    Ok(writeln!(out, "{}{}", counts.join(", "), if dry_run { " (a dry run: nothing was written)" } else { "" })?)
}

pub fn export(target: &Target) -> Outcome {
    let client = Client::new(&target.gateway)?;
    std::io::copy(
        &mut client.send("GET", &format!("export/{}", target.table()), &[])?.into_reader(),
        &mut std::io::stdout().lock(),
    )?;
    Ok(())
}
