//! The time of an empty file records when a broker was last connected to in MQTT 3.1.1.
//!
//! That version has no session expiry, so the hub has to know how long it was away, also across a
//! restart: a set-point that has waited a weekend must not be carried out.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use spokewise_net::off_runtime;

/// Without a file, nothing is kept.
pub struct LastSeen(pub Option<PathBuf>);

impl LastSeen {
    pub fn read(&self) -> Option<SystemTime> {
        fs::metadata(self.0.as_ref()?).and_then(|file| file.modified()).ok()
    }

    /// Updates the file so often that an absence is overestimated by a tenth of `expiry` at most.
    pub async fn keep_fresh(&self, expiry: Duration) -> ! {
        loop {
            if let Some(file) = self.0.clone() {
                let touched = tokio::task::spawn_blocking(move || {
                    file.parent().map(fs::create_dir_all).transpose()?;
                    fs::File::create(file)?.set_modified(SystemTime::now())
                });
                if let Ok(Err(fault)) = touched.await {
                    tracing::warn!(%fault, "cannot note that the broker is connected");
                }
            }
            tokio::time::sleep((expiry / 10).max(Duration::from_millis(100))).await;
        }
    }

    pub fn forget(&self) {
        self.0.as_ref().map(fs::remove_file);
    }

    /// Runs `access` where it may block, if there is a file.
    pub(crate) async fn off_runtime<T: Default + Send + 'static>(
        &self,
        access: fn(&Self) -> T,
    ) -> T {
        let Some(file) = self.0.clone() else { return T::default() };
        off_runtime(move || Ok(access(&Self(Some(file))))).await.unwrap_or_default()
    }
}
