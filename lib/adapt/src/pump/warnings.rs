//! The paths that are not being published, for a session's health.

use std::collections::BTreeMap;

use spokewise_core::{Error, Health, Path};
use tokio::sync::watch;

const MAX_SHOWN: usize = 10;
const MAX_KEPT: usize = 1000;

/// The reason why each path is not being published. Clones share one table.
#[derive(Clone, Default)]
pub struct Warnings(watch::Sender<BTreeMap<String, String>>);

impl Warnings {
    /// Records a path's fault, or with `None` that it has none.
    pub fn set(&self, path: &Path, fault: Option<&Error>) {
        let path = path.to_string();
        self.0.send_if_modified(|faults| match fault.map(Error::to_string) {
            Some(reason) => {
                let has_room = faults.len() < MAX_KEPT || faults.contains_key(&path);
                has_room && faults.insert(path, reason.clone()) != Some(reason)
            }
            None => faults.remove(&path).is_some(),
        });
    }

    /// Keeps `out` equal to the health of `connection` with the first warnings added, for ever.
    pub async fn report(self, mut connection: watch::Receiver<Health>, out: watch::Sender<Health>) {
        let mut faults = self.0.subscribe();
        loop {
            let mut health = connection.borrow_and_update().clone();
            let warning = |(path, reason): (&String, &String)| {
                format!("{path} is not being published: {reason}")
            };
            health.warnings.extend(faults.borrow_and_update().iter().take(MAX_SHOWN).map(warning));
            out.send_replace(health);
            tokio::select! {
                Ok(()) = connection.changed() => {}
                Ok(()) = faults.changed() => {}
            }
        }
    }
}
