//! Structured logs on standard error: text for a terminal, else a JSON object on each line.

mod queue;

use std::fs::File;
use std::io::{IsTerminal, stderr};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use queue::Queue;
use spokewise_settings::{LogFormat, LogLevel, Settings};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

/// A reader that has stopped must not keep the process alive.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<Arc<Queue>> = OnceLock::new();
static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

pub fn start(settings: &Settings) {
    let is_terminal = stderr().is_terminal();
    let is_json = settings.log_format.map_or(!is_terminal, |format| format == LogFormat::Json);
    let plain = tracing_subscriber::fmt::layer()
        .with_writer(queued().map_or_else(|| BoxMakeWriter::new(stderr), BoxMakeWriter::new))
        // With a full disk, the report of the failed write would fail too, and panic.
        .log_internal_errors(false)
        .with_target(false)
        .with_ansi(is_terminal);
    let layer = if is_json { plain.json().flatten_event(true).boxed() } else { plain.boxed() };
    let (filter, handle) = reload::Layer::new(targets(settings.log_level));
    FILTER.get_or_init(|| handle);
    tracing_subscriber::registry().with(filter).with(layer).init();
}

pub fn set_level(level: LogLevel) {
    FILTER.get().map(|filter| filter.reload(targets(level)));
}

/// Writes what is still queued. Call it before the process ends.
pub fn finish() {
    QUEUE.get().into_iter().for_each(|queue| queue.drain(DRAIN_TIMEOUT));
}

/// A file has no reader to wait for, so it gets each line at once, and a crash loses none.
fn queued() -> Option<Arc<Queue>> {
    let output = File::from(stderr().as_fd().try_clone_to_owned().ok()?);
    if output.metadata().ok()?.is_file() {
        return None;
    }
    let report = |dropped| {
        // The gap may hold audit lines, so it is told at every log level.
        tracing::warn!(target: spokewise_sessions::audit::TARGET, dropped, "log lines were dropped, because the log was not read");
    };
    let queue = Queue::start(output, report).ok()?;
    Some(QUEUE.get_or_init(|| queue).clone())
}

fn targets(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // The protocol libraries log whole messages, credentials included, so they stay silent.
    Targets::new()
        .with_target("spokewise", level)
        .with_target(spokewise_sessions::audit::TARGET, Level::INFO)
        .with_target("actix_server", Level::ERROR)
}
