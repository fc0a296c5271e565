//! Notices when a CSE goes away or starts afresh, and has the mirror reconciled while it is there.

use std::sync::Arc;
use std::time::Duration;

use spokewise_core::{ErrorKind, Health, Path, Result};
use spokewise_net::Backoff;
use tokio::time::Instant;

use super::Proxy;
use super::model::{REMOTE, REMOTE_BASE};
use crate::cse::Resource;

const LIFE_CHECK_EVERY: Duration = Duration::from_secs(1);

impl Proxy {
    pub(super) async fn keep_current(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        loop {
            let Err(reason) = self.stay_in_touch().await;
            {
                let mut mirror = self.mirror.lock();
                // Whether they have outlived the break cannot be told, so they are made anew.
                mirror.entries.values_mut().for_each(|entry| entry.subscription = None);
                self.health.send_replace(Health::down(&reason));
                mirror.end_streams();
            }
            self.subscribed.lock().clear();
            backoff.pause().await;
        }
    }

    async fn stay_in_touch(&self) -> Result<std::convert::Infallible> {
        let (first, _) = self.sign_of_life().await?;
        let watch_over = async {
            loop {
                tokio::time::sleep(LIFE_CHECK_EVERY).await;
                if self.sign_of_life().await?.0.text("ct") != first.text("ct") {
                    return Err(
                        ErrorKind::Unavailable.because("the CSE has restarted and forgotten us")
                    );
                }
            }
        };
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
        tokio::select! { ended = watch_over => ended, ended = reconcile => ended, never = self.watch_remotes() => never }
    }

    /// The registrar's being alive says nothing of the CSEs behind it.
    async fn watch_remotes(&self) -> ! {
        loop {
            let (asked_at, folder) = (Instant::now(), Path::new([&self.cse.name, REMOTE]));
            let sites: Vec<_> = {
                let mirror = self.mirror.lock();
                let bases = mirror
                    .children(&folder)
                    .filter_map(|(link, _)| mirror.entries.get_key_value(&link.join(REMOTE_BASE)));
                bases.map(|(path, own)| (path.clone(), own.address.clone(), own.is_away)).collect()
            };
            for (path, address, was_away) in sites {
                let answer = self.cse.retrieve(&address, "").await;
                match (was_away, answer.is_err_and(|error| error.kind != ErrorKind::Denied)) {
                    (false, true) => self.mirror.lock().lose_site(&path),
                    (true, false) => self.wake.notify_one(),
                    _ => {}
                }
            }
            *self.last_remote_sign.lock() = asked_at;
            tokio::time::sleep(LIFE_CHECK_EVERY).await;
        }
    }

    /// Our AE; or else, for an originator that may not register, the CSEBase and the reason.
    pub(super) async fn sign_of_life(&self) -> Result<(Resource, Option<String>)> {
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
        found.inspect(|_| *self.last_sign.lock() = asked_at)
    }
}
