//! `railbridge serve`, and what each signal does to it.

use std::path::Path;

use metrics::counter;
use tokio::signal::unix::{SignalKind, signal};

use super::{Outcome, logging, start_metrics};
use crate::config::Config;
use crate::node::{Node, StopMode};
use crate::telemetry;

pub async fn run(path: &Path) -> Outcome {
    let config = Config::load(path)?;
    let _log = logging::start(&config.log);
    // Caught from before the start, so that a private database is always stopped again.
    let kinds = [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::quit(), SignalKind::hangup()];
    let [terminate, interrupt, quit, hangup] = kinds.map(signal);
    let (mut terminate, mut interrupt, mut quit, mut hangup) = (terminate?, interrupt?, quit?, hangup?);

    let mut node = Node::start(config, start_metrics()?).await?;
    let (mut drained, mut is_draining) = (Box::pin(node.drain()), false);
    let (mode, outcome) = loop {
        tokio::select! {
            _ = terminate.recv(), if !is_draining => (drained, is_draining) = (Box::pin(node.drain()), true),
            () = &mut drained, if is_draining => break (StopMode::HandOnEmergencies, Ok(())),
            _ = interrupt.recv() => break (StopMode::Release, Ok(())),
            _ = quit.recv() => break (StopMode::Leave, Ok(())),
            _ = hangup.recv() => reload(&mut node, path).await,
            event = node.next_event() => if let Err(error) = node.handle(event).await {
                break (StopMode::Leave, Err(error.into()));
            },
        }
    };
    node.stop(mode).await;
    outcome
}

async fn reload(node: &mut Node, path: &Path) {
    let outcome = match Config::load(path) {
        Ok(config) => node.reload(config).await,
        Err(error) => Err(error.to_string()),
    };
    counter!(telemetry::RELOADS, "outcome" => if outcome.is_ok() { "applied" } else { "refused" }).increment(1);
    match outcome {
        Ok(()) => tracing::info!("the configuration is reloaded"),
        Err(reason) => tracing::error!(reason, "the configuration is refused, and the old settings stay"),
    }
}
