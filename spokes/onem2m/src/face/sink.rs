//! The pump's sink: each change becomes a content instance, a status label, or both.

use spokewise_adapt::pump::Sink;
use spokewise_core::{
    Body, Changed, Delivery, Error, ErrorKind, Health, Operation, Path, Provider, Quality, Reading,
    Request, Result, Secret, Status, Value,
};
use tokio::sync::watch;

use super::containers::{Container, Containers};
use super::health::warn;
use super::policies::Policies;
use crate::cse::{Cse, content, time_text};

pub const MAX_CONTAINERS: usize = 20_000;

/// It is valid for one registration at the CSE.
#[derive(Clone, Copy)]
pub struct InstanceSink<'a> {
    pub cse: &'a Cse,
    pub containers: &'a Containers,
    /// The address of our AE.
    pub ae: &'a str,
    pub policies: &'a Policies,
    pub provider: &'a dyn Provider,
    pub token: Option<&'a Secret>,
    pub health: &'a watch::Sender<Health>,
}

impl Sink for InstanceSink<'_> {
    /// Sends only the first change, so that each is confirmed as soon as the CSE has it.
    async fn send(&mut self, batch: &[Delivery]) -> Result<usize> {
        let Some(Delivery { change, .. }) = batch.first() else { return Ok(0) };
        let published = match &change.what {
            Changed::Value(reading) => self.publish(&change.path, reading).await,
            Changed::Event(event) => {
                self.publish(&change.path, &Reading::good(event.clone())).await
            }
        };
        match published {
            Err(error) if matches!(error.kind, ErrorKind::TooLarge | ErrorKind::Invalid) => {
                warn(self.health, &change.path, Some(&error));
                // The container's newest instance is no longer the variable's value.
                self.containers.set_status(&change.path, &Status::BAD.name).await?;
            }
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.containers.by_path.lock().remove(&*change.path);
                return Err(error);
            }
            published => published?,
        }
        Ok(1)
    }

    /// After a failure, the registration and the containers may have to be set up again.
    fn can_retry(&self, _error: &Error) -> bool {
        false
    }
}

impl InstanceSink<'_> {
    async fn publish(&self, path: &Path, reading: &Reading) -> Result<()> {
        let (containers, status) = (self.containers, &reading.status);
        let known =
            containers.by_path.lock().get(path).filter(|container| container.is_complete).cloned();
        let has_value =
            status.quality() != Quality::Bad && (reading.value != Value::Null || known.is_some());
        let container = match known {
            Some(container) => container,
            // The path may be an object's, and in an outage we cannot ask whether it is writable.
            None if !has_value && *status != Status::NO_VALUE => return Ok(()),
            None => self.create_container(path).await?,
        };
        let is_new_status = container.status != status.name || !container.is_labelled;
        // A reader must never find a doubtful value, or an old one, under the label Good. So Good
        // is set after the instance, and any other status before it.
        let is_good = status.quality() == Quality::Good;
        if is_new_status && !is_good {
            containers.set_status(path, &status.name).await?;
        }
        if has_value {
            let attributes = self.instance(reading);
            containers.update(path, |container| container.last_instance = Some(attributes.clone()));
            containers.add_instance(&container.address, attributes).await?;
        }
        if is_new_status && is_good {
            containers.set_status(path, &status.name).await?;
        }
        Ok(())
    }

    async fn create_container(&self, path: &Path) -> Result<Container> {
        if self.containers.by_path.lock().len() >= MAX_CONTAINERS {
            return Err(ErrorKind::TooLarge
                .because(format!("a session publishes at most {MAX_CONTAINERS} variables")));
        }
        let read =
            Request { token: self.token.cloned(), ..Request::new(Operation::Read, path.clone()) };
        let policy = match self.provider.browse(read.clone()).await.map(|node| node.variable) {
            Ok(Some(variable)) if variable.access.write => &self.policies.writable,
            _ => &self.policies.read_only,
        };
        // A variable can be watched at its node's path, but it is written at its value's path.
        let value_path = match self.provider.call(read).await.map(|response| response.body) {
            Ok(Some(Body::Node(node))) => node.variable.map(|variable| variable.value_path),
            _ => None,
        };
        let value_path = value_path.unwrap_or_else(|| path.clone());
        self.containers.create(self.ae, path, value_path, policy.clone()).await
    }

    fn instance(&self, reading: &Reading) -> Value {
        let (con, cnf) = match reading.original.as_deref() {
            Some(original) if original.media_type.is_some() => content::spell_payload(original),
            _ => content::encode_value(&reading.value, false),
        };
        // Older releases lack `dgt`, and refuse attributes that they do not know.
        let time = reading.source_time.filter(|_| *self.cse.release >= *"4");
        let time = time.map(|time| time_text(time).into());
        Value::record([("con", Some(con)), ("cnf", Some(cnf.into())), ("dgt", time)])
    }
}
