//! `railbridge serve`, and what each signal does to it.

use std::path::Path;

use metrics::counter;
use tokio::signal::unix::{SignalKind, signal};

use super::logging::{self, Logging};
use super::reload::Requests;
use super::{Outcome, StopSignals, start_metrics};
use crate::alarms::Alarm;
use crate::config::Config;
use crate::node::{Node, StartError, StopMode};
use crate::telemetry;

pub async fn run(path: &Path) -> Outcome {
    let config = Config::load(path)?;
    let (log, requests) = (logging::start(&config.log), Requests::new(path));
    // Caught from before the start, so that a private database is always stopped again.
    let kinds = [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::quit(), SignalKind::hangup()];
    let [terminate, interrupt, quit, hangup] = kinds.map(signal);
    let (mut terminate, mut interrupt, mut quit, mut hangup) = (terminate?, interrupt?, quit?, hangup?);

    // These only end the wait for the database. The loop below sees the same signal.
    let (mut stop_signals, mut early_quit) = (StopSignals::new()?, signal(SignalKind::quit())?);
    let told_to_stop = async {
        tokio::select! {
            () = stop_signals.next() => {}
            _ = early_quit.recv() => {}
        }
    };
    let mut node = match Node::start(config, start_metrics()?, told_to_stop).await {
        Err(StartError::Interrupted) => return Ok(()),
        node => node?,
    };
    let (mut drained, mut is_draining) = (Box::pin(node.drain()), false);
    let (mode, outcome) = loop {
        tokio::select! {
            _ = terminate.recv(), if !is_draining => (drained, is_draining) = (Box::pin(node.drain()), true),
            () = &mut drained, if is_draining => break (StopMode::HandOnEmergencies, Ok(())),
            _ = interrupt.recv() => break (StopMode::Release, Ok(())),
            _ = quit.recv() => break (StopMode::Leave, Ok(())),
            _ = hangup.recv() => drop(reload(&mut node, path, &log).await),
            Some(request) = requests.next() => request.answer(reload(&mut node, path, &log).await).await,
            event = node.next_event() => if let Err(error) = node.handle(event).await {
                break (StopMode::Leave, Err(error.into()));
            },
        }
    };
    node.stop(mode).await;
    outcome
}

async fn reload(node: &mut Node, path: &Path, log: &Logging) -> Result<(), String> {
    let outcome = match Config::load(path) {
        Ok(config) => node.reload(config).await,
        Err(error) => Err(error.to_string()),
    };
    counter!(telemetry::RELOADS, "outcome" => if outcome.is_ok() { "applied" } else { "refused" }).increment(1);
    // Each refusal is logged, even for the same reason.
    Alarm::ReloadRefused.clear();
    Alarm::ReloadRefused.set(outcome.as_ref().err());
    outcome.inspect(|()| {
        log.follow(&node.config.log);
        tracing::info!("the configuration is reloaded");
    })
}
