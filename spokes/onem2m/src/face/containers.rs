//! The containers that the face keeps in the CSE, one for each published variable.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use spokewise_core::{ErrorKind, Path, Result, Status, Value};
use tokio::sync::RwLock;

use crate::cse::{Cse, Inbox, Kind, Resource, Verb};

/// Marks the containers that the hub makes, which are the only ones that it removes.
const CREATOR_LABEL: &str = "Creator:Spokewise";
const MAX_ATTEMPTS: usize = 4;

#[derive(Clone, Default)]
pub struct Container {
    pub address: String,
    /// The provider's path that writes go to.
    pub value_path: Path,
    /// The number in its subscription's URL.
    pub number: u64,
    /// It has its subscription and its policy. Its set-up can be interrupted at any step.
    pub is_complete: bool,
    pub status: String,
    /// The CSE has confirmed the labels as they are here.
    pub is_labelled: bool,
    /// The name of the last instance from another AE, and the outcome of writing it.
    pub last_write: Option<String>,
    pub last_write_tag: Option<u64>,
    /// The attributes of our last instance.
    pub last_instance: Option<Value>,
}

pub struct Containers {
    cse: Arc<Cse>,
    inbox: Inbox,
    max_instances: u32,
    pub by_path: Mutex<HashMap<Path, Container>>,
    /// The number of missed changes that no instance has reported yet.
    pub missed: AtomicUsize,
    /// A CSE may store a whole container again for each instance, which undoes a label that was set
    /// meanwhile. So no instance is added while a label is set.
    label_lock: RwLock<()>,
    /// Marks the instances of this run, so that they are not written back.
    instance_prefix: String,
}

impl Container {
    /// The status goes in the labels, since an instance without a value would be taken for a value.
    fn labels(&self, path: &Path) -> Value {
        let write = self.last_write.as_ref().map(|write| format!("Last-Write:{write}"));
        let labels =
            [CREATOR_LABEL.to_owned(), format!("Path:{path}"), format!("Status:{}", self.status)];
        labels.into_iter().chain(write).map(Value::from).collect::<Vec<_>>().into()
    }
}

impl Containers {
    pub fn new(cse: Arc<Cse>, inbox: Inbox, max_instances: u32) -> Self {
        let instance_prefix = format!("spokewise-{:08x}", rand::random::<u32>());
        let (by_path, missed, label_lock) = Default::default();
        Self { cse, inbox, max_instances, by_path, missed, label_lock, instance_prefix }
    }

    /// Sets up a variable's container under `ae`. `policy` is its `acpi`.
    pub async fn create(
        &self,
        ae: &str,
        path: &Path,
        value_path: Path,
        policy: Value,
    ) -> Result<Container> {
        let name = container_name(path);
        let mut container = Container {
            address: format!("{ae}/{name}"),
            number: rand::random::<u64>() >> 12,
            status: Status::NO_VALUE.name.to_string(),
            is_labelled: true,
            value_path,
            ..Container::default()
        };
        let attributes = Value::record([
            ("mni", Some(self.max_instances.into())),
            ("lbl", Some(container.labels(path))),
        ]);
        self.cse.put(ae, &name, Kind::Container, attributes).await?;
        self.by_path.lock().insert(path.clone(), container.clone());
        // Read-only containers are subscribed to as well: an administrator can still add an
        // instance there, which must then be corrected.
        let url = self.inbox.url(container.number);
        self.cse.subscribe(&container.address, "spokewise-writes", &url, &[3]).await?;
        // A change of `acpi` must be the only change in its request.
        let rights = Verb::update(Kind::Container, "acpi", policy);
        self.cse.change(rights, &container.address).await?;
        container.is_complete = true;
        self.update(path, |container| container.is_complete = true);
        Ok(container)
    }

    /// Finds the container whose subscription has this number.
    pub fn subscribed_as(&self, number: u64) -> Option<(Path, Container)> {
        let by_path = self.by_path.lock();
        let (path, container) = by_path.iter().find(|(_, container)| container.number == number)?;
        Some((path.clone(), container.clone()))
    }

    /// Changes our record of a container, and sends nothing.
    pub fn update(&self, path: &Path, change: impl FnOnce(&mut Container)) {
        self.by_path.lock().get_mut(path).map(change);
    }

    pub fn is_own_instance(&self, name: &str) -> bool {
        name.starts_with(&self.instance_prefix)
    }

    pub async fn add_instance(&self, container: &str, attributes: Value) -> Result<()> {
        let name = format!("{}{:012x}", self.instance_prefix, rand::random::<u64>() >> 16);
        let mut instance = Resource { key: String::new(), attributes };
        instance.set("rn", name.into());
        let _guard = self.label_lock.read().await;
        self.send(|| Verb::Create(Kind::Instance, instance.attributes.clone()), container).await
    }

    pub async fn set_status(&self, path: &Path, status: &str) -> Result<()> {
        self.relabel(path, |container| container.status = status.to_owned()).await
    }

    /// Changes our record of a container, and sends the labels that follow from it.
    pub async fn relabel(&self, path: &Path, change: impl FnOnce(&mut Container)) -> Result<()> {
        // Two updates at once could arrive in the wrong order.
        let _guard = self.label_lock.write().await;
        let Some((address, labels)) = self.by_path.lock().get_mut(path).map(|container| {
            change(container);
            container.is_labelled = false;
            (container.address.clone(), container.labels(path))
        }) else {
            return Ok(());
        };
        self.send(|| Verb::update(Kind::Container, "lbl", labels.clone()), &address).await?;
        self.update(path, |container| container.is_labelled = true);
        Ok(())
    }

    /// Labels every container as out of date.
    pub async fn mark_paused(&self) -> Result<()> {
        let paths: Vec<_> = self.by_path.lock().keys().cloned().collect();
        for path in paths {
            self.set_status(&path, &Status::NO_COMMUNICATION.name).await?;
        }
        Ok(())
    }

    /// Asks the CSE for them, since earlier settings may have left containers that we never saw.
    pub async fn delete_all(&self) -> Result<()> {
        let ae = format!("{}/{}", self.cse.name, self.cse.ae_name());
        for address in self.cse.discover_where(&ae, &format!("&ty=3&lbl={CREATOR_LABEL}")).await? {
            self.cse.change(Verb::Delete, &address).await?;
        }
        Ok(())
    }

    /// Repeats a request at once, since a CSE may fail while another AE uses the same container. Our
    /// instances have names, so one that was created despite the failure is not created twice.
    async fn send(&self, verb: impl Fn() -> Verb, address: &str) -> Result<()> {
        let mut attempts = 1;
        loop {
            match self.cse.change(verb(), address).await {
                Err(error) if error.kind == ErrorKind::Conflict && attempts > 1 => return Ok(()),
                Err(error) if error.retry_after().is_some() => return Err(error),
                Err(error) if error.kind == ErrorKind::Failed && attempts < MAX_ATTEMPTS => {
                    attempts += 1
                }
                outcome => return outcome.map(drop),
            }
        }
    }
}

/// Joins the segments with dots. A byte that a name may not contain becomes `~` and hexadecimal.
fn container_name(path: &Path) -> String {
    let letter = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("~{byte:02X}")
        }
    };
    let name = path
        .segments()
        .iter()
        .map(|segment| segment.bytes().map(letter).collect::<String>())
        .collect::<Vec<_>>()
        .join(".");
    // Some CSEs want a letter or digit first, and keep short names such as `la` for themselves.
    if name.len() > 2 && name.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        name
    } else {
        format!("v~~{name}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn different_paths_get_different_legal_names() {
        let names =
            ["/2/Speed/13", "/2/Speed.13", "/3/%22DB1%22%20%5B2%5D", "/la", "/$value", "/v~~la"]
                .map(|path| container_name(&path.parse().unwrap()));
        assert_eq!(
            names,
            [
                "2.Speed.13",
                "2.Speed~2E13",
                "3.~22DB1~22~20~5B2~5D",
                "v~~la",
                "v~~~24value",
                "v~7E~7Ela"
            ]
        );
    }
}
