//! Detects when a CSE stops or restarts, and reconciles the mirror while it is reachable.

use std::sync::Arc;

use spokewise_core::{ErrorKind, Path, Result};
use spokewise_net::Reconnect;
use tokio::time::Instant;

use super::Proxy;
use super::model::{REMOTE, REMOTE_BASE};
use crate::cse::{LIVENESS_INTERVAL, Resource, watch_liveness};

impl Proxy {
    pub(super) async fn keep_current(self: Arc<Self>) {
        let mut reconnect = Reconnect::new(&self.health);
        loop {
            reconnect.next_attempt().await;
            let Err(reason) = self.run_connected().await;
            {
                let mut mirror = self.mirror.lock();
                // The subscriptions may not have survived the outage, so they are made again.
                mirror.entries.values_mut().for_each(|entry| entry.subscription = None);
                reconnect.report_down(&reason);
                mirror.end_streams();
            }
            self.subscribed.lock().clear();
            reconnect.delay_next_attempt(reason.retry_after().unwrap_or_default());
        }
    }

    async fn run_connected(&self) -> Result<std::convert::Infallible> {
        let (first, _) = self.check_liveness().await?;
        let liveness = watch_liveness(&first, || async { Ok(self.check_liveness().await?.0) });
        let reconcile = async {
            loop {
                let began = Instant::now();
                self.reconcile().await?;
                // A large tree must not keep the CSE busy all the time.
                let (rest, took) = (self.settings.reconcile.0, began.elapsed());
                tokio::time::sleep(took).await;
                let _ = tokio::time::timeout(
                    rest.max(4 * took).saturating_sub(took),
                    self.wake.notified(),
                )
                .await;
            }
        };
        tokio::select! {
            reason = liveness => Err(reason),
            ended = reconcile => ended,
            never = self.watch_remotes() => never,
        }
    }

    /// Checks the remote CSEs, which can be down while the registrar answers.
    async fn watch_remotes(&self) -> ! {
        loop {
            let (asked_at, folder) = (Instant::now(), Path::new([&self.cse.name, REMOTE]));
            let sites: Vec<_> = {
                let mirror = self.mirror.lock();
                let bases = mirror
                    .children(&folder)
                    .filter_map(|(link, _)| mirror.entries.get_key_value(&link.join(REMOTE_BASE)));
                bases
                    .map(|(path, entry)| {
                        (path.clone(), entry.address.clone(), entry.is_unreachable)
                    })
                    .collect()
            };
            for (path, address, was_unreachable) in sites {
                let answer = self.cse.retrieve(&address, "").await;
                match (was_unreachable, answer.is_err_and(|error| error.kind != ErrorKind::Denied))
                {
                    (false, true) => self.mirror.lock().mark_unreachable(&path),
                    (true, false) => self.wake.notify_one(),
                    _ => {}
                }
            }
            *self.last_remote_contact.lock() = asked_at;
            tokio::time::sleep(LIVENESS_INTERVAL).await;
        }
    }

    /// Returns our AE. If the originator may not register, it returns the CSEBase and the reason.
    pub(super) async fn check_liveness(&self) -> Result<(Resource, Option<String>)> {
        let asked_at = Instant::now();
        let refusal = self.unregistered.lock().clone();
        let found = match refusal {
            Some(refusal) => {
                self.cse.retrieve(&self.cse.name, "").await.map(|base| (base, Some(refusal)))
            }
            None => match self.membership.ensure().await {
                Err(refusal) if matches!(refusal.kind, ErrorKind::Denied | ErrorKind::Conflict) => {
                    let base =
                        self.cse.retrieve(&self.cse.name, "").await.map_err(|_| refusal.clone());
                    base.map(|base| (base, Some(format!("the hub is not registered: {refusal}"))))
                }
                ae => ae.map(|ae| (ae, None)),
            },
        };
        *self.unregistered.lock() = found.as_ref().ok().and_then(|(_, refusal)| refusal.clone());
        found.inspect(|_| *self.last_contact.lock() = asked_at)
    }
}
