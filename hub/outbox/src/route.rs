//! Where a session's writes go. A stored write is sent only where it would have gone when it came.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use spokewise_core::{Provider, Request};

use crate::record::{Addressee, Record};

#[derive(Default)]
pub struct Route {
    /// The provider, as people know it.
    pub label: String,
    /// A digest of all the settings that decide where a write goes.
    pub name: String,
    /// The provider, and then its fall-backs.
    pub devices: Vec<Device>,
    /// The first release's digest of the provider, and then those of its other spellings.
    pub format_1: Vec<String>,
    /// A digest of what decides where a write goes, and is not in `format_1`.
    pub layout: String,
}

pub struct Device {
    /// A digest of the settings that decide what its paths mean.
    pub identity: String,
    pub provider: Arc<dyn Provider>,
}

impl Device {
    fn mapping(&self, request: &Request) -> Option<String> {
        let digest = Sha256::digest(self.provider.mapping(request)?);
        Some(digest[..8].iter().map(|byte| format!("{byte:02x}")).collect())
    }
}

impl Route {
    /// Notes in the record that it is meant to go this way.
    pub(crate) fn address(&self, mut record: Record) -> Record {
        let request = record.request();
        let name = |device: &Device| device.mapping(&request).unwrap_or(device.identity.clone());
        let devices = self.devices.iter().map(name).collect();
        record.destination = self.format_1.first().cloned().unwrap_or_default();
        record.meant_for = Some(Addressee { label: self.label.clone(), devices });
        record
    }

    /// Whether the write could now go somewhere that it was not accepted for. A record of the first
    /// release says less, and is judged by the `layout` that the session had at the upgrade.
    pub(crate) fn redirects(&self, record: &Record, request: &Request, layout: &str) -> bool {
        let Some(Addressee { devices: meant, .. }) = &record.meant_for else {
            return !self.format_1.contains(&record.destination) || self.layout != layout;
        };
        !self.devices.iter().all(|device| {
            meant.contains(&device.identity)
                || device.mapping(request).is_some_and(|mapping| meant.contains(&mapping))
        })
    }
}
