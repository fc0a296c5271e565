//! Changes into the CSE, and writes out of it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use spokewise_adapt::Capped;
use spokewise_core::{
    Change, Changed, Delivery, Ending, Error, ErrorKind, Health, Operation, Path, Provider,
    Quality, Query, Reading, Request, Result, Secret, Spool, Status, Timestamp, Value,
};
use spokewise_net::Backoff;
use tokio::sync::{Notify, mpsc, watch};

use super::ConsumerSettings;
use super::containers::{OWN_LABEL, Policies, Shelf};
use crate::cse::{
    APP_ID, Cse, Inbox, Kind, Membership, Notice, Resource, Verb, content, time_text,
};

const LIVENESS_INTERVAL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(3);
const MAX_CONTAINERS: usize = 20_000;
const MAX_ATTEMPTS: usize = 4;
const MAX_WARNINGS: usize = 10;

pub struct Publisher {
    pub cse: Arc<Cse>,
    pub membership: Membership,
    pub provider: Arc<dyn Provider>,
    pub token: Option<Secret>,
    pub spool: Option<Arc<dyn Spool>>,
    /// Rung when the containers have been set up again, and need the present values.
    pub rebuilt: watch::Sender<()>,
    pub paths: Vec<(Path, Query)>,
    pub settings: ConsumerSettings,
    pub inbox: Inbox,
    pub shelves: Mutex<HashMap<Path, Shelf>>,
    /// A CSE may store a whole container anew for each instance, and so undo a label set meanwhile.
    pub labelling: tokio::sync::RwLock<()>,
    /// Marks the instances of this run, so that they are not written back.
    pub own_prefix: String,
    pub rebuild: Notify,
    pub health: watch::Sender<Health>,
}

impl Publisher {
    /// After any break what is missing is set up again, and the present values are published.
    pub async fn run(self: Arc<Self>, notices: mpsc::Receiver<(u64, Notice)>) {
        let publish = async {
            let (mut backoff, mut registered) = (Backoff::default(), None);
            loop {
                if let Err(reason) = self.serve(&mut registered).await {
                    tracing::warn!(cse = %self.cse.target, %reason, "publishing has stopped");
                    self.health.send_replace(Health::down(reason));
                }
                backoff.pause().await;
            }
        };
        let collect = self.spool.iter().flat_map(|spool| {
            self.paths.iter().map(|(path, query)| self.collect(&**spool, path, query))
        });
        tokio::join!(publish, self.take_notices(notices), join_all(collect.collect::<Vec<_>>()));
    }

    /// `registered` is the AE that the containers were made under. Returns when one needs rebuilding.
    async fn serve(&self, registered: &mut Option<Timestamp>) -> Result<()> {
        let ae = self.membership.ensure().await?;
        if ae.text("api") != Some(APP_ID) {
            return Err(Error::invalid(
                "the originator is another application's; give the hub one of its own",
            ));
        }
        let address = format!("{}/{}", self.cse.name, ae.text("rn").unwrap_or_default());
        let policies = self.policies(&address).await?;
        if registered.is_some() {
            self.rebuilt.send_replace(());
        }
        if std::mem::replace(registered, ae.time("ct")) != *registered {
            self.shelves.lock().clear();
        }
        self.health.send_replace(Health {
            security: self.cse.is_secure.then(|| "TLS".to_owned()),
            ..Health::connected()
        });
        let liveness = async {
            loop {
                tokio::time::sleep(LIVENESS_INTERVAL).await;
                if self.membership.ensure().await?.text("ct") != ae.text("ct") {
                    return Err(
                        ErrorKind::Unavailable.because("the CSE has restarted and forgotten us")
                    );
                }
            }
        };
        let publish = async {
            let Some(spool) = &self.spool else {
                return try_join_all(
                    self.paths
                        .iter()
                        .map(|(path, query)| self.follow(&address, &policies, path, query)),
                )
                .await;
            };
            loop {
                for delivery in spool.oldest().await {
                    self.pass_on(&address, &policies, &delivery.change).await?;
                    spool.confirm(1).await;
                }
            }
        };
        tokio::select! { ended = liveness => ended, () = self.rebuild.notified() => Ok(()), Err(reason) = publish => Err(reason) }
    }

    /// A path that the provider refuses is tried again, since its node may yet appear.
    async fn follow(
        &self,
        ae: &str,
        policies: &Policies,
        path: &Path,
        query: &Query,
    ) -> Result<Infallible> {
        loop {
            let reason = match self.observe(path, query).await {
                Ok(mut changes) => loop {
                    match changes.next().await {
                        Ok(delivery) => self.pass_on(ae, policies, &delivery.change).await?,
                        Err(reason) => break reason,
                    }
                },
                Err(refusal) => refusal,
            };
            self.warn(path, Some(&reason));
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Like `follow`, into the spool, and whether or not the CSE is there.
    async fn collect(&self, spool: &dyn Spool, path: &Path, query: &Query) {
        let (mut rebuilt, mut newest) = (self.rebuilt.subscribe(), Capped::new(MAX_CONTAINERS));
        loop {
            let reason = match self.observe(path, query).await {
                Ok(mut changes) => loop {
                    let due: Vec<Arc<Change>> = tokio::select! {
                        _ = rebuilt.changed() => newest.values_mut().map(|own| Arc::clone(own)).collect(),
                        next = changes.next() => match next {
                            Ok(delivery) => vec![delivery.change],
                            Err(reason) => break reason,
                        },
                    };
                    for change in due {
                        if matches!(change.what, Changed::Value(_))
                            && let Some(own) = newest.entry(change.path.clone(), || change.clone())
                        {
                            *own = change.clone();
                        }
                        spool.put(Delivery { change, missed: 0 }).await;
                    }
                },
                Err(refusal) => refusal,
            };
            self.warn(path, Some(&reason));
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn observe(&self, path: &Path, query: &Query) -> Result<spokewise_core::Changes> {
        let request = Request {
            query: query.clone(),
            token: self.token.clone(),
            ..Request::new(Operation::Observe, path.clone())
        };
        self.provider.observe(request).await.inspect(|_| self.warn(path, None))
    }

    async fn pass_on(&self, ae: &str, policies: &Policies, change: &Change) -> Result<()> {
        let reading = match &change.what {
            Changed::Value(reading) => reading.clone(),
            Changed::Event(event) => Reading::good(event.clone()),
        };
        match self.publish(ae, policies, &change.path, &reading).await {
            Err(error) if matches!(error.kind, ErrorKind::TooLarge | ErrorKind::Invalid) => {
                self.warn(&change.path, Some(&error));
                // The container's newest instance is no longer the variable's value.
                self.relabel(&change.path, |shelf| shelf.status = "Bad".to_owned()).await
            }
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.shelves.lock().remove(&*change.path);
                Err(error)
            }
            published => published,
        }
    }

    async fn publish(
        &self,
        ae: &str,
        policies: &Policies,
        path: &Path,
        reading: &Reading,
    ) -> Result<()> {
        let known = self.shelves.lock().get(path).filter(|own| own.is_complete).cloned();
        let has_value = reading.status.quality() != Quality::Bad
            && (reading.value != Value::Null || known.is_some());
        let shelf = match known {
            Some(shelf) => shelf,
            // It may be an object, and whether a variable is writable cannot be asked in an outage.
            None if !has_value && reading.status != Status::NO_VALUE => return Ok(()),
            None if self.shelves.lock().len() >= MAX_CONTAINERS => {
                return Err(ErrorKind::TooLarge
                    .because(format!("a session publishes at most {MAX_CONTAINERS} variables")));
            }
            None => self.make_shelf(ae, path, policies, &Status::NO_VALUE.name).await?,
        };
        let is_new_status = shelf.status != reading.status.name || !shelf.is_labelled;
        let relabel = async || match is_new_status {
            true => {
                self.relabel(path, |shelf| shelf.status = reading.status.name.to_string()).await
            }
            false => Ok(()),
        };
        // No reader may find a doubtful value under the label Good, or an old one under a new Good.
        if reading.status.quality() != Quality::Good {
            relabel().await?;
        }
        if has_value {
            let (con, cnf) =
                reading.original.as_deref().filter(|own| own.media_type.is_some()).map_or_else(
                    || content::encode_value(&reading.value, false),
                    content::spell_payload,
                );
            // Older releases lack this attribute, and refuse what they do not know.
            let time = reading
                .source_time
                .filter(|_| *self.cse.release >= *"4")
                .map(|time| time_text(time).into());
            let attributes =
                Value::record([("con", Some(con)), ("cnf", Some(cnf.into())), ("dgt", time)]);
            self.amend(path, |shelf| shelf.last = Some(attributes.clone()));
            self.add_instance(&shelf.address, attributes).await?;
        }
        if reading.status.quality() == Quality::Good { relabel().await } else { Ok(()) }
    }

    pub(super) async fn add_instance(&self, container: &str, attributes: Value) -> Result<()> {
        let mut instance = Resource { key: String::new(), attributes };
        instance
            .set("rn", format!("{}{:012x}", self.own_prefix, rand::random::<u64>() >> 16).into());
        let _labels_rest = self.labelling.read().await;
        self.insist(|| Verb::Create(Kind::Instance, instance.attributes.clone()), container).await
    }

    pub(super) async fn relabel(&self, path: &Path, change: impl FnOnce(&mut Shelf)) -> Result<()> {
        // Two updates on their way could otherwise arrive in the wrong order.
        let _alone = self.labelling.write().await;
        let Some((address, labels)) = self.shelves.lock().get_mut(path).map(|shelf| {
            change(shelf);
            shelf.is_labelled = false;
            (shelf.address.clone(), shelf.labels(path))
        }) else {
            return Ok(());
        };
        let labels = Value::record([("lbl", Some(labels))]);
        self.insist(|| Verb::Update(Kind::Container.key().to_owned(), labels.clone()), &address)
            .await?;
        self.amend(path, |shelf| shelf.is_labelled = true);
        Ok(())
    }

    pub(super) fn amend(&self, path: &Path, change: impl FnOnce(&mut Shelf)) {
        self.shelves.lock().get_mut(path).map(change);
    }

    /// A CSE may fail when another AE uses the container at the same moment. Our instances have
    /// names, so that one which was made after all is not made twice.
    async fn insist(&self, verb: impl Fn() -> Verb, address: &str) -> Result<()> {
        let mut attempts = 1;
        loop {
            match self.cse.change(verb(), address).await {
                Err(error) if error.kind == ErrorKind::Conflict && attempts > 1 => return Ok(()),
                Err(error) if error.kind == ErrorKind::Failed && attempts < MAX_ATTEMPTS => {
                    attempts += 1
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    pub(super) fn warn(&self, path: &Path, fault: Option<&Error>) {
        let subject = format!("{path}: ");
        self.health.send_if_modified(|health| {
            let before = health.warnings.clone();
            health.warnings.retain(|own| !own.starts_with(&subject));
            health.warnings.extend(fault.map(|error| format!("{subject}{error}")));
            health.warnings.truncate(MAX_WARNINGS);
            health.warnings != before
        });
    }

    pub async fn leave(&self, ending: Ending) -> Result<()> {
        let tidy = async {
            if ending == Ending::Deleted {
                // Earlier settings of the session may have left containers that this run never saw.
                let ae = format!("{}/{}", self.cse.name, self.cse.ae_name());
                for address in
                    self.cse.discover_where(&ae, &format!("&ty=3&lbl={OWN_LABEL}")).await?
                {
                    self.cse.change(Verb::Delete, &address).await?;
                }
                return Ok(());
            }
            let paths: Vec<_> = self.shelves.lock().keys().cloned().collect();
            for path in paths.into_iter().filter(|_| ending == Ending::Paused) {
                self.relabel(&path, |shelf| {
                    shelf.status = Status::NO_COMMUNICATION.name.to_string()
                })
                .await?;
            }
            Ok(())
        };
        let outcome = tidy.await;
        self.membership.leave(ending).await.and(outcome)
    }
}
