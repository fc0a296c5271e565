//! What is stored about a discovered device.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use spokewise_core::{Error, Result};

use crate::identity::{Announcement, parse_announcement};

#[derive(Debug, Clone, PartialEq)]
pub struct KnownDevice {
    /// Where it answers hellos.
    pub source: SocketAddr,
    pub announcement: Announcement,
    /// Nothing is sent to it: another device has its address, or the session searches elsewhere.
    pub is_disabled: bool,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    source: SocketAddr,
    announcement: String,
    #[serde(rename = "barred")]
    is_disabled: bool,
}

impl KnownDevice {
    pub fn load(text: &str) -> Result<Self> {
        let stored: Stored =
            serde_json::from_str(text).map_err(|fault| Error::invalid(fault.to_string()))?;
        let announcement = parse_announcement(stored.announcement.as_bytes())?;
        Ok(Self { source: stored.source, announcement, is_disabled: stored.is_disabled })
    }

    pub fn stored(&self) -> String {
        let (source, announcement) = (self.source, self.announcement.to_string());
        serde_json::json!(Stored { source, announcement, is_disabled: self.is_disabled })
            .to_string()
    }

    /// Returns the address of its Modbus server. A device cannot name another host.
    pub fn address(&self) -> SocketAddr {
        (self.source.ip(), self.announcement.greeting.port).into()
    }

    pub fn has_id(&self) -> bool {
        self.announcement.greeting.id.is_some()
    }

    pub fn has_endpoint_of(&self, other: &Self) -> bool {
        let endpoint = |device: &Self| (device.address(), device.announcement.greeting.unit);
        endpoint(self) == endpoint(other)
    }

    pub fn has_name_of(&self, other: &Self) -> bool {
        self.announcement.greeting.name == other.announcement.greeting.name
    }

    pub fn has_identity_of(&self, other: &Self) -> bool {
        self.has_name_of(other) && self.announcement.greeting.id == other.announcement.greeting.id
    }

    pub fn title(&self) -> String {
        crate::title(&self.announcement.greeting.name, &crate::link::target_at(self.address()))
    }
}
