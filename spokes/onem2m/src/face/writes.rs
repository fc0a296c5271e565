//! Other AEs' instances, as writes to the provider.

use spokewise_core::{Error, ErrorKind, Operation, Path, Payload, Request};
use tokio::sync::mpsc;

use super::containers::Shelf;
use super::publisher::Publisher;
use crate::cse::{Kind, Notice, Resource, content};

impl Publisher {
    /// Goes on through any fault in publishing, since the CSE has already accepted these writes.
    pub(super) async fn take_notices(&self, mut notices: mpsc::Receiver<(u64, Notice)>) {
        while let Some((number, notice)) = notices.recv().await {
            let found = self
                .shelves
                .lock()
                .iter()
                .find(|(_, own)| own.number == number)
                .map(|(path, own)| (path.clone(), own.clone()));
            let Some((path, shelf)) = found else { continue };
            match notice {
                Notice::Ended | Notice::Deleted => {
                    self.shelves.lock().remove(&path);
                    self.rebuild.notify_one();
                }
                Notice::ChildCreated(own) if own.kind() == Some(Kind::Instance) => {
                    self.write(&path, &shelf, &own).await
                }
                _ => {}
            }
        }
    }

    async fn write(&self, path: &Path, shelf: &Shelf, instance: &Resource) {
        let (name, tag) = (instance.text("rn").unwrap_or_default(), instance.number("st"));
        let last_name =
            shelf.last_write.as_ref().and_then(|last| last.rsplit_once(':')).map(|(own, _)| own);
        if name.starts_with(&self.own_prefix)
            || last_name == Some(name) && tag == shelf.last_write_tag
        {
            return;
        }
        // Notifications can overtake each other, and an older set-point must not follow a newer one.
        if tag.is_some() && tag < shelf.last_write_tag {
            return self.warn(
                path,
                Some(
                    &ErrorKind::Conflict
                        .because("an instance was not written, since a newer one had overtaken it"),
                ),
            );
        }
        let write = async {
            let payload = content::payload(instance)?
                .ok_or_else(|| Error::invalid("the instance has no content"))?;
            let request = Request {
                payload: Some(Payload::Opaque(payload)),
                token: self.token.clone(),
                ..Request::new(Operation::Update, shelf.value_path.clone())
            };
            self.provider.call(request).await
        };
        let parsed = write.await.map(|own| own.outcome);
        let refusal = parsed.clone().err();
        self.warn(
            path,
            refusal.clone().map(|error| error.at("a write from the CSE failed")).as_ref(),
        );
        // The container must not go on showing a value that the device does not have.
        let last = self.shelves.lock().get(path).and_then(|shelf| shelf.last.clone());
        if let Some(last) = last.filter(|_| refusal.is_some())
            && self.add_instance(&shelf.address, last).await.is_err()
        {
            self.rebuild.notify_one();
        }
        let outcome = parsed.map_or_else(|error| error.kind.name(), |own| own.word());
        let told = self.relabel(path, |shelf| {
            (shelf.last_write, shelf.last_write_tag) = (Some(format!("{name}:{outcome}")), tag)
        });
        if let Err(error) = told.await {
            self.warn(path, Some(&error));
        }
    }
}
