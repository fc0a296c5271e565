//! Writes the instances that other AEs create to the provider.

use spokewise_core::{Error, ErrorKind, Operation, Outcome, Path, Payload, Request, Result};
use tokio::sync::mpsc;

use super::containers::Container;
use super::health::warn;
use super::publisher::Publisher;
use crate::cse::{Kind, Notice, Resource, content};

impl Publisher {
    /// This goes on when publishing fails, since the CSE has already accepted these writes.
    pub(super) async fn take_notices(&self, mut notices: mpsc::Receiver<(u64, Notice)>) {
        while let Some((number, notice)) = notices.recv().await {
            let Some((path, container)) = self.containers.subscribed_as(number) else { continue };
            match notice {
                Notice::Ended | Notice::Deleted => {
                    self.containers.by_path.lock().remove(&path);
                    self.rebuild.notify_one();
                }
                Notice::ChildCreated(child) if child.kind() == Some(Kind::Instance) => {
                    self.take_instance(&path, &container, &child).await
                }
                _ => {}
            }
        }
    }

    async fn take_instance(&self, path: &Path, container: &Container, instance: &Resource) {
        let (name, tag) = (instance.text("rn").unwrap_or_default(), instance.number("st"));
        let last_write = container.last_write.as_ref().and_then(|last| last.rsplit_once(':'));
        let is_repeated = last_write.is_some_and(|(last_name, _)| last_name == name)
            && tag == container.last_write_tag;
        if self.containers.is_own_instance(name) || is_repeated {
            return;
        }
        // Notifications can overtake each other, and an older set-point must not follow a newer one.
        if tag.is_some() && tag < container.last_write_tag {
            let overtaken = ErrorKind::Conflict
                .because("an instance was not written, since a newer one had overtaken it");
            return warn(&self.health, path, Some(&overtaken));
        }
        let written = self.write(container, instance).await;
        let refusal = written.clone().err().map(|error| error.at("a write from the CSE failed"));
        warn(&self.health, path, refusal.as_ref());
        // The container must not go on showing a value that the device does not have.
        let last =
            self.containers.by_path.lock().get(path).and_then(|now| now.last_instance.clone());
        if let Some(last) = last.filter(|_| refusal.is_some())
            && self.containers.add_instance(&container.address, last).await.is_err()
        {
            self.rebuild.notify_one();
        }
        let outcome = written.map_or_else(|error| error.kind.name(), |outcome| outcome.word());
        let labelled = self.containers.relabel(path, |container| {
            container.last_write = Some(format!("{name}:{outcome}"));
            container.last_write_tag = tag;
        });
        if let Err(error) = labelled.await {
            warn(&self.health, path, Some(&error));
        }
    }

    async fn write(&self, container: &Container, instance: &Resource) -> Result<Outcome> {
        let payload = content::payload(instance)?
            .ok_or_else(|| Error::invalid("the instance has no content"))?;
        let request = Request {
            payload: Some(Payload::Opaque(payload)),
            token: self.token.clone(),
            ..Request::new(Operation::Update, container.value_path.clone())
        };
        Ok(self.provider.call(request).await?.outcome)
    }
}
