//! Notifications, as changes to the mirror.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::Proxy;
use super::mirror::{Entry, segment};
use crate::cse::{Kind, Notice, Resource};

impl Proxy {
    pub(super) async fn take_notices(self: Arc<Self>, mut notices: mpsc::Receiver<(u64, Notice)>) {
        while let Some((number, notice)) = notices.recv().await {
            let Some(path) = self.subscribed.lock().get(&number).cloned() else { continue };
            let mut mirror = self.mirror.lock();
            let Some(entry) = mirror.entries.get_mut(&path) else { continue };
            let (address, kind) = (entry.address.clone(), entry.kind);
            let name = |child: &Resource| segment(kind, child.text("rn").unwrap_or_default());
            match notice {
                Notice::ChildCreated(child) | Notice::ChildDeleted(child)
                    if child.kind() == Some(Kind::Subscription) => {}
                Notice::ChildCreated(child) if child.kind() == Some(Kind::Instance) => {
                    mirror.add_instance(&path, child)
                }
                Notice::ChildDeleted(child) if child.kind() == Some(Kind::Instance) => {
                    mirror.remove_instance(&path, &name(&child), true)
                }
                Notice::ChildDeleted(child) => {
                    let path = path.join(name(&child));
                    if mirror
                        .entries
                        .get(&path)
                        .is_some_and(|entry| entry.resource.text("ri") == child.text("ri"))
                    {
                        mirror.remove(&path);
                    }
                    self.wake.notify_one();
                }
                Notice::Updated(resource)
                    if resource.text("ct").is_some()
                        && resource.text("ri") == entry.resource.text("ri") =>
                {
                    // Its policies or its limit on instances may have changed.
                    if ["acpi", "mni", "cni"].iter().any(|name| {
                        resource.attributes.field(name) != entry.resource.attributes.field(name)
                    }) {
                        self.wake.notify_one();
                    }
                    mirror.put(&path, Entry::new(address, kind, resource, true));
                }
                Notice::Deleted if entry.subscription == Some(number) => {
                    mirror.remove(&path);
                    self.wake.notify_one();
                }
                Notice::Ended => {
                    if entry.subscription == Some(number) {
                        entry.subscription = None;
                        self.wake.notify_one();
                    }
                }
                _ => self.wake.notify_one(),
            }
        }
    }
}
