//! Structured logs on standard error: text for a terminal, else a JSON object on each line.

use std::io::{IsTerminal, stderr};

use spokewise_settings::{LogFormat, LogLevel, Settings};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub fn start(settings: &Settings) {
    let level = match settings.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // The protocol libraries log whole messages, credentials included, so they stay silent.
    let targets = Targets::new()
        .with_target("spokewise", level)
        .with_target(spokewise_sessions::audit::TARGET, Level::INFO)
        .with_target("actix_server", Level::ERROR);
    let is_terminal = stderr().is_terminal();
    let is_json = settings.log_format.map_or(!is_terminal, |format| format == LogFormat::Json);
    let plain = || {
        tracing_subscriber::fmt::layer()
            .with_writer(stderr)
            // With a full disk, the report of the failed write would fail too, and panic.
            .log_internal_errors(false)
            .with_target(false)
            .with_ansi(is_terminal)
    };
    let layer = if is_json { plain().json().flatten_event(true).boxed() } else { plain().boxed() };
    tracing_subscriber::registry().with(layer).with(targets).init();
}
