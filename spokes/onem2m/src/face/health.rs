//! The face's health, with at most one warning for each path.

use spokewise_core::{Error, Health, Path};
use tokio::sync::watch;

const MAX_WARNINGS: usize = 10;

/// Sets the warning about a path, or clears it with `None`.
pub fn warn(health: &watch::Sender<Health>, path: &Path, fault: Option<&Error>) {
    let subject = format!("{path}: ");
    health.send_if_modified(|health| {
        let before = health.warnings.clone();
        health.warnings.retain(|warning| !warning.starts_with(&subject));
        health.warnings.extend(fault.map(|error| format!("{subject}{error}")));
        health.warnings.truncate(MAX_WARNINGS);
        health.warnings != before
    });
}
