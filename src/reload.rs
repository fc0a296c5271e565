//! SIGHUP: reads the configuration again, and applies what has changed.

use anyhow::ensure;
use spokewise_sessions::{Reloaded, audit};
use spokewise_settings::{Flags, Gathered, Settings};
use tokio::runtime::Handle;

use crate::hub::Hub;
use crate::{check, logging};

pub struct Reloader {
    flags: Flags,
    /// The settings in force, without their sessions.
    running: Settings,
}

impl Reloader {
    pub fn new(flags: Flags, started_with: Settings) -> Self {
        Self { flags, running: Settings { sessions: Vec::new(), ..started_with } }
    }

    pub async fn run(&mut self, hub: &Hub) {
        if let Err(fault) = audit::as_actor("SIGHUP".to_owned(), self.apply(hub)).await {
            // Reading the settings has set the new depth already.
            let _ = spokewise_payload::set_max_depth(self.running.max_depth);
            let cause = format!("{fault:#}");
            tracing::error!(cause, "the configuration was not reloaded");
        }
    }

    async fn apply(&mut self, hub: &Hub) -> anyhow::Result<()> {
        let (flags, runtime) = (self.flags.clone(), Handle::current());
        let checking = tokio::task::spawn_blocking(move || runtime.block_on(read_checked(&flags)));
        let mut new = checking.await??;
        let mut postponed = self.running.needing_restart(&new);
        if new.token.is_none() && self.running.token.is_some() {
            // Listeners beyond loopback were permitted because of it.
            postponed.push("token");
            new.token = self.running.token.clone();
        }

        // New sessions may need the new rules.
        let may_leave_loopback = self.running.may_leave_loopback();
        hub.network
            .set_rules(new.allow_providers.clone(), may_leave_loopback || new.token.is_some());
        let sessions = std::mem::take(&mut new.sessions);
        let report = hub.sessions.reload(sessions, new.secrets.clone()).await;
        let report = report.inspect_err(|_| {
            hub.network.set_rules(self.running.allow_providers.clone(), may_leave_loopback);
        })?;
        *hub.api.token.write() = new.token.clone();
        logging::set_level(new.log_level);
        let running = &mut self.running;
        (running.token, running.allow_providers) = (new.token, new.allow_providers);
        running.max_depth = new.max_depth;

        for (session, error) in &report.failed {
            tracing::error!(session, %error, "the file's version of this session cannot be applied");
        }
        if !postponed.is_empty() {
            let settings = postponed.join(", ");
            tracing::warn!(settings, "these settings have changed, but need a restart");
        }
        if !report.is_owner {
            tracing::info!("only the owner's file decides which sessions there are");
        }
        let Reloaded { created, replaced, deleted, failed, .. } = report;
        let (created, replaced, deleted, failed) =
            (created.len(), replaced.len(), deleted.len(), failed.len());
        // An operator who sends a signal needs an answer at every log level.
        tracing::info!(target: audit::TARGET, audit = "reload", created, replaced, deleted, failed, "the configuration was reloaded");
        Ok(())
    }
}

/// Returns the settings if `check-config` finds no fault in them.
async fn read_checked(flags: &Flags) -> anyhow::Result<Settings> {
    let mut gathered = Gathered::from(flags)?;
    // A deployment may be writing it just now, and its sessions would all be deleted.
    ensure!(!gathered.is_file_blank, "the file is empty; to have no sessions, give an empty list");
    check::run(&mut gathered).await?;
    gathered.relying_on(|_| true)
}
