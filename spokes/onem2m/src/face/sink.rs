//! The pump's sink: each change becomes a content instance, a status label, or both.

use std::sync::atomic::Ordering::Relaxed;

use spokewise_adapt::pump::Sink;
use spokewise_core::{
    Body, Change, Changed, Delivery, Error, ErrorKind, Health, Operation, Path, Provider, Quality,
    Reading, Request, Result, Secret, Status, Value,
};
use tokio::sync::watch;

use super::containers::{Container, Containers};
use super::health::warn;
use super::policies::Policies;
use crate::cse::{Cse, content};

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
        let Some(Delivery { change, missed }) = batch.first() else { return Ok(0) };
        // The count waits for the next instance, since not every change makes one.
        let carried = self.containers.missed.swap(0, Relaxed);
        let sent = self.send_change(change, carried.saturating_add(*missed)).await;
        let unreported = match sent {
            Ok(true) => 0,
            Ok(false) => carried.saturating_add(*missed),
            Err(_) => carried,
        };
        self.containers.missed.fetch_add(unreported, Relaxed);
        sent.map(|_| 1)
    }

    /// After a failure, the registration and the containers may have to be set up again.
    fn can_retry(&self, _error: &Error) -> bool {
        false
    }
}

impl InstanceSink<'_> {
    /// Returns whether the change became an instance.
    async fn send_change(&self, change: &Change, missed: usize) -> Result<bool> {
        let published = match &change.what {
            Changed::Value(reading) => self.publish(&change.path, reading, missed).await,
            Changed::Event(event) => {
                self.publish(&change.path, &Reading::good(event.clone()), missed).await
            }
        };
        match published {
            Err(error) if matches!(error.kind, ErrorKind::TooLarge | ErrorKind::Invalid) => {
                warn(self.health, &change.path, Some(&error));
                // The container's newest instance is no longer the variable's value.
                self.containers.set_status(&change.path, &Status::BAD.name).await.map(|()| false)
            }
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.containers.by_path.lock().remove(&*change.path);
                Err(error)
            }
            published => published,
        }
    }

    async fn publish(&self, path: &Path, reading: &Reading, missed: usize) -> Result<bool> {
        let (containers, status) = (self.containers, &reading.status);
        let known =
            containers.by_path.lock().get(path).filter(|container| container.is_complete).cloned();
        let has_value =
            status.quality() != Quality::Bad && (reading.value != Value::Null || known.is_some());
        let container = match known {
            Some(container) => container,
            // The path may be an object's, and in an outage we cannot ask whether it is writable.
            None if !has_value && *status != Status::NO_VALUE => return Ok(false),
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
            let plain = self.instance(reading, 0);
            let attributes =
                if missed > 0 { self.instance(reading, missed) } else { plain.clone() };
            containers.update(path, |container| container.last_instance = Some(plain));
            containers.add_instance(&container.address, attributes).await?;
        }
        if is_new_status && is_good {
            containers.set_status(path, &status.name).await?;
        }
        Ok(has_value)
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

    /// `missed` counts the changes that were skipped since the last instance.
    fn instance(&self, reading: &Reading, missed: usize) -> Value {
        let (spelt, type_label) = match reading.original.as_deref() {
            Some(original) if original.media_type.is_some() => {
                (content::spell_payload(original), None)
            }
            _ => {
                (content::encode_value(&reading.value, false), content::type_label(&reading.value))
            }
        };
        let gap = (missed > 0).then(|| format!("Missed:{missed}").into());
        // Without a time, a change from the spool would seem to be as new as its instance.
        let time = reading.source_time.or(reading.server_time);
        let time = time.filter(|_| self.cse.takes_generation_time());
        content::instance(spelt, type_label.into_iter().chain(gap).collect(), time)
    }
}
