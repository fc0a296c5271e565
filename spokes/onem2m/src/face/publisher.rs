//! Keeps the face's registration and policies in the CSE, and runs the pump while they are there.

use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use spokewise_adapt::pump::Pump;
use spokewise_core::{Ending, Error, Health, Provider, Request, Result, Secret, Timestamp};
use spokewise_net::Reconnect;
use tokio::sync::{Notify, watch};

use super::ConsumerSettings;
use super::containers::Containers;
use super::policies::Policies;
use super::sink::InstanceSink;
use crate::cse::{APP_ID, Cse, Membership, watch_liveness};

pub struct Publisher {
    pub cse: Arc<Cse>,
    pub membership: Membership,
    pub containers: Containers,
    pub provider: Arc<dyn Provider>,
    pub token: Option<Secret>,
    pub pump: Pump,
    pub links: Vec<Request>,
    pub settings: ConsumerSettings,
    /// Notified when a container must be set up again.
    pub rebuild: Notify,
    pub health: watch::Sender<Health>,
}

impl Publisher {
    /// After any failure, sets up again what is missing and publishes the current values.
    pub async fn run(&self) {
        let publish = async {
            let (mut reconnect, mut registered) = (Reconnect::new(&self.health), None);
            loop {
                reconnect.next_attempt().await;
                if let Err(reason) = self.serve(&mut registered).await {
                    tracing::warn!(cse = %self.cse.target, %reason, "publishing has stopped");
                    reconnect.delay_next_attempt(reason.retry_after().unwrap_or_default());
                    reconnect.report_down(reason);
                }
            }
        };
        // The spool is filled whether or not the CSE can be reached.
        let collect = join_all(self.links.iter().map(|link| self.pump.collect(link.clone())));
        tokio::join!(publish, collect);
    }

    /// Publishes until something fails, or a container must be set up again. `registered` is the
    /// creation time of the AE that the containers were made under.
    async fn serve(&self, registered: &mut Option<Timestamp>) -> Result<()> {
        let ae = self.membership.ensure().await?;
        if ae.text("api") != Some(APP_ID) {
            return Err(Error::invalid(
                "the originator is another application's; give the hub one of its own",
            ));
        }
        let address = format!("{}/{}", self.cse.name, ae.text("rn").unwrap_or_default());
        let ConsumerSettings { readers, writers, .. } = &self.settings;
        let policies = Policies::create(&self.cse, &address, readers, writers).await?;
        if registered.is_some() {
            self.pump.resend();
        }
        if std::mem::replace(registered, ae.time("ct")) != *registered {
            self.containers.by_path.lock().clear();
        }
        self.health.send_replace(self.cse.connected());
        let sink = InstanceSink {
            cse: &self.cse,
            containers: &self.containers,
            ae: &address,
            policies: &policies,
            provider: &*self.provider,
            token: self.token.as_ref(),
            health: &self.health,
        };
        let publish = async {
            if self.pump.has_spool() {
                return Err(self.pump.drain(sink).await);
            }
            let links = self.links.iter().cloned();
            try_join_all(links.map(|link| async move { Err(self.pump.follow(link, sink).await) }))
                .await
                .map(|_: Vec<()>| ())
        };
        tokio::select! {
            reason = watch_liveness(&ae, || self.membership.ensure()) => Err(reason),
            () = self.rebuild.notified() => Ok(()),
            ended = publish => ended,
        }
    }

    pub async fn leave(&self, ending: Ending) -> Result<()> {
        let cleaned = match ending {
            Ending::Deleted => self.containers.delete_all().await,
            Ending::Paused => self.containers.mark_paused().await,
            Ending::Lost => Ok(()),
        };
        self.membership.leave(ending).await.and(cleaned)
    }
}
