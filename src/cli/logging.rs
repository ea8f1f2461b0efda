//! Logs go to standard error, as text or as one JSON object a line.

use std::io::IsTerminal;

use tracing::Dispatch;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Layer, SubscriberExt};

use crate::daemon::LogConfig;

/// Warnings only, with no time: a command's output is what matters.
pub(super) fn for_commands() {
    install(dispatch(LogConfig { level: LevelFilter::WARN, ..LogConfig::default() }, false));
}

pub(super) fn for_daemon(config: LogConfig) {
    install(dispatch(config, true));
}

fn install(dispatch: Dispatch) {
    // A program that embeds the command line may have its own subscriber, which then stays.
    let _ = tracing::dispatcher::set_global_default(dispatch);
}

pub(super) fn dispatch(config: LogConfig, with_time: bool) -> Dispatch {
    let coloured = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // A closed standard error must not take the daemon down with it.
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let layer = match (config.json, with_time) {
        (true, _) => layer.json().flatten_event(true).boxed(),
        (false, true) => layer.with_ansi(coloured).boxed(),
        (false, false) => layer.with_ansi(coloured).without_time().boxed(),
    };
    // The MQTT libraries log every packet, and call an ordinary disconnection an error.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), config.level);
    tracing_subscriber::registry().with(layer).with(ours).into()
}
