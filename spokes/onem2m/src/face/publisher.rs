//! Changes into the CSE, and writes out of it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use spokewise_core::{
    Changed, Ending, Error, ErrorKind, Health, Operation, Path, Payload, Provider, Quality, Query,
    Reading, Request, Result, Secret, Status, Value,
};
use spokewise_net::Backoff;
use tokio::sync::{mpsc, watch};

use super::ConsumerSettings;
use super::containers::{OWN_PREFIX, Policies, Shelf};
use crate::cse::{
    APP_ID, Cse, Inbox, Kind, Membership, Notice, Resource, Verb, content, time_text,
};

const LIFE_CHECK_EVERY: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(3);
const MOST_CONTAINERS: usize = 20_000;
const MOST_WARNINGS: usize = 10;

pub struct Publisher {
    pub cse: Arc<Cse>,
    pub membership: Membership,
    pub provider: Arc<dyn Provider>,
    pub token: Option<Secret>,
    pub paths: Vec<(Path, Query)>,
    pub settings: ConsumerSettings,
    pub inbox: Inbox,
    pub shelves: Mutex<HashMap<Path, Shelf>>,
    pub labelling: tokio::sync::Mutex<()>,
    pub health: watch::Sender<Health>,
}

impl Publisher {
    /// After any break everything is set up again, and the present values are published.
    pub async fn run(self: Arc<Self>, mut notices: mpsc::Receiver<(u64, Notice)>) {
        let mut backoff = Backoff::default();
        loop {
            let Err(reason) = self.serve(&mut notices).await;
            self.health.send_replace(Health::down(reason));
            backoff.pause().await;
        }
    }

    async fn serve(&self, notices: &mut mpsc::Receiver<(u64, Notice)>) -> Result<Infallible> {
        let ae = self.membership.ensure().await?;
        if ae.text("api") != Some(APP_ID) {
            return Err(Error::invalid(
                "the originator is another application's; give the hub one of its own",
            ));
        }
        let address = format!("{}/{}", self.cse.name, ae.text("rn").unwrap_or_default());
        let policies = self.policies(&address).await?;
        self.shelves.lock().clear();
        self.health.send_replace(Health {
            security: self.cse.is_secure.then(|| "TLS".to_owned()),
            ..Health::connected()
        });
        let watch_over = async {
            loop {
                tokio::time::sleep(LIFE_CHECK_EVERY).await;
                if self.membership.ensure().await?.text("ct") != ae.text("ct") {
                    return Err(
                        ErrorKind::Unavailable.because("the CSE has restarted and forgotten us")
                    );
                }
            }
        };
        let write_back = async {
            loop {
                let (number, notice) = notices.recv().await.ok_or_else(Error::shutdown)?;
                self.take_notice(number, notice).await?;
            }
        };
        let publish = try_join_all(
            self.paths.iter().map(|(path, query)| self.follow(&address, &policies, path, query)),
        );
        tokio::select! { ended = watch_over => ended, ended = write_back => ended, Err(reason) = publish => Err(reason) }
    }

    /// A path that the provider refuses is tried again, since its node may yet appear.
    async fn follow(
        &self,
        ae: &str,
        policies: &Policies,
        path: &Path,
        query: &Query,
    ) -> Result<Infallible> {
        let request = Request {
            query: query.clone(),
            token: self.token.clone(),
            ..Request::new(Operation::Observe, path.clone())
        };
        loop {
            let reason = match self.provider.observe(request.clone()).await {
                Ok(mut changes) => {
                    self.warn(path, None);
                    loop {
                        let change = match changes.next().await {
                            Ok(delivery) => delivery.change,
                            Err(reason) => break reason,
                        };
                        let reading = match &change.what {
                            Changed::Value(reading) => reading.clone(),
                            Changed::Event(event) => Reading::good(event.clone()),
                        };
                        match self.publish(ae, policies, &change.path, &reading).await {
                            Err(error)
                                if matches!(
                                    error.kind,
                                    ErrorKind::TooLarge | ErrorKind::Invalid
                                ) =>
                            {
                                self.warn(&change.path, Some(&error))
                            }
                            published => published?,
                        }
                    }
                }
                Err(refusal) => refusal,
            };
            self.warn(path, Some(&reason));
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn publish(
        &self,
        ae: &str,
        policies: &Policies,
        path: &Path,
        reading: &Reading,
    ) -> Result<()> {
        let has_value = reading.status.quality() != Quality::Bad && reading.value != Value::Null;
        let known = self.shelves.lock().get(path).cloned();
        let shelf = match known {
            Some(shelf) => shelf,
            // It may be an object, and whether a variable is writable cannot be asked in an outage.
            None if !has_value && reading.status != Status::NO_VALUE => return Ok(()),
            None if self.shelves.lock().len() >= MOST_CONTAINERS => {
                return Err(ErrorKind::TooLarge
                    .because(format!("a session publishes at most {MOST_CONTAINERS} variables")));
            }
            None => self.make_shelf(ae, path, policies, &Status::NO_VALUE.name).await?,
        };
        let is_new_status = shelf.status != reading.status.name;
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
            let (con, cnf) = reading
                .original
                .as_deref()
                .filter(|own| own.media_type.is_some())
                .map_or_else(|| content::spell(&reading.value, false), content::spell_payload);
            // Older releases lack this attribute, and refuse what they do not know.
            let time = reading
                .source_time
                .filter(|_| *self.cse.release >= *"4")
                .map(|time| time_text(time).into());
            let attributes =
                Value::record([("con", Some(con)), ("cnf", Some(cnf.into())), ("dgt", time)]);
            self.shelves
                .lock()
                .get_mut(path)
                .into_iter()
                .for_each(|shelf| shelf.last = Some(attributes.clone()));
            self.add_instance(&shelf.address, attributes).await?;
        }
        if reading.status.quality() == Quality::Good { relabel().await } else { Ok(()) }
    }

    async fn add_instance(&self, container: &str, attributes: Value) -> Result<()> {
        let mut instance = Resource { key: String::new(), attributes };
        instance.set("rn", format!("{OWN_PREFIX}{:016x}", rand::random::<u64>()).into());
        self.cse
            .change(Verb::Create(Kind::Instance, instance.attributes), container)
            .await
            .map(drop)
    }

    async fn relabel(&self, path: &Path, change: impl FnOnce(&mut Shelf)) -> Result<()> {
        // Two updates on their way could otherwise arrive in the wrong order.
        let _alone = self.labelling.lock().await;
        let Some((address, labels)) = self.shelves.lock().get_mut(path).map(|shelf| {
            change(shelf);
            (shelf.address.clone(), shelf.labels(path))
        }) else {
            return Ok(());
        };
        self.cse
            .change(
                Verb::Update(
                    Kind::Container.key().to_owned(),
                    Value::record([("lbl", Some(labels))]),
                ),
                &address,
            )
            .await
            .map(drop)
    }

    async fn take_notice(&self, number: u64, notice: Notice) -> Result<()> {
        let found = self
            .shelves
            .lock()
            .iter()
            .find(|(_, shelf)| shelf.number == number)
            .map(|(path, shelf)| (path.clone(), shelf.clone()));
        let Some((path, shelf)) = found else { return Ok(()) };
        let instance = match notice {
            Notice::Ended | Notice::Deleted => {
                return Err(ErrorKind::Unavailable.because(format!(
                    "the container of {path}, or its subscription, was deleted"
                )));
            }
            Notice::ChildCreated(own) if own.kind() == Some(Kind::Instance) => own,
            _ => return Ok(()),
        };
        let (name, tag) = (instance.text("rn").unwrap_or_default(), instance.number("st"));
        let is_repeat = shelf
            .last_write
            .as_ref()
            .is_some_and(|last| last.rsplit_once(':').is_some_and(|(own, _)| own == name))
            && tag == shelf.last_write_tag;
        // Notifications can overtake each other, and an older set-point must not follow a newer one.
        if name.starts_with(OWN_PREFIX) || is_repeat || tag.is_some() && tag < shelf.last_write_tag
        {
            return Ok(());
        }
        let write = async {
            let payload = content::payload(&instance)?
                .ok_or_else(|| Error::invalid("the instance has no content"))?;
            let request = Request {
                payload: Some(Payload::Opaque(payload)),
                token: self.token.clone(),
                ..Request::new(Operation::Update, path.clone())
            };
            self.provider.call(request).await
        };
        let refusal = write.await.err();
        self.warn(
            &path,
            refusal.clone().map(|error| error.at("a write from the CSE failed")).as_ref(),
        );
        // The container must not go on showing a value that the device does not have.
        let last = self.shelves.lock().get(&path).and_then(|shelf| shelf.last.clone());
        if let Some(last) = last.filter(|_| refusal.is_some()) {
            self.add_instance(&shelf.address, last).await?;
        }
        let outcome = refusal.map_or("done", |error| error.kind.name());
        self.relabel(&path, |shelf| {
            (shelf.last_write, shelf.last_write_tag) = (Some(format!("{name}:{outcome}")), tag)
        })
        .await
    }

    fn warn(&self, path: &Path, fault: Option<&Error>) {
        let subject = format!("{path}: ");
        self.health.send_if_modified(|health| {
            let before = health.warnings.clone();
            health.warnings.retain(|own| !own.starts_with(&subject));
            health.warnings.extend(fault.map(|error| format!("{subject}{error}")));
            health.warnings.truncate(MOST_WARNINGS);
            health.warnings != before
        });
    }

    pub async fn leave(&self, ending: Ending) -> Result<()> {
        let shelves: Vec<_> = self
            .shelves
            .lock()
            .iter()
            .map(|(path, shelf)| (path.clone(), shelf.address.clone()))
            .collect();
        let mut outcome = Ok(());
        for (path, address) in shelves {
            outcome = match ending {
                Ending::Paused => {
                    self.relabel(&path, |shelf| {
                        shelf.status = Status::NO_COMMUNICATION.name.to_string()
                    })
                    .await
                }
                Ending::Deleted => self.cse.change(Verb::Delete, &address).await.map(drop),
            };
            if outcome.as_ref().is_err_and(|error| error.kind.is_outage()) {
                break;
            }
        }
        self.membership.leave(ending).await.and(outcome)
    }
}
