//! Checks that a server's data types have not changed since they were fetched.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use opcua::types::{AttributeId, NodeId, Variant};
use spokewise_core::Result;
use spokewise_core::join::try_join_all;
use tokio::time::Instant;

use super::Link;
use crate::types::{Evidence, digest};

/// Checking the types of the values that are read costs a server at most this many bytes a second.
const CHECKED_BYTES_A_SECOND: f64 = 100_000.0;

impl Link {
    /// Reads an attribute, which is empty if the server does not show it, with the evidence to
    /// check it later.
    pub(super) async fn read_with_evidence(
        &self,
        node: &NodeId,
        attribute: AttributeId,
    ) -> Result<(Variant, Arc<Evidence>)> {
        let asked = Instant::now();
        let value = self.shown_attribute(node, attribute).await?;
        let (digest, size) = digest(&value);
        self.types.evidence_bytes.fetch_add(size, Relaxed);
        let confirmed = tokio::sync::Mutex::new(Some(asked));
        Ok((value, Arc::new(Evidence { node: node.clone(), attribute, digest, confirmed })))
    }

    pub(super) async fn shown_attribute(
        &self,
        node: &NodeId,
        attribute: AttributeId,
    ) -> Result<Variant> {
        match self.attribute(node, attribute).await {
            Err(error) if error.kind.is_outage() => Err(error),
            read => Ok(read.unwrap_or_default()),
        }
    }

    /// Returns how old a check may be for a value that is read. For a few small types, it is nearly
    /// zero.
    pub(super) fn tolerance(&self) -> Duration {
        let bytes = self.types.evidence_bytes.load(Relaxed);
        Duration::from_secs_f64(bytes as f64 / CHECKED_BYTES_A_SECOND)
    }

    /// Whether all of it has been found unchanged at some time after `since`.
    pub(super) async fn is_unchanged(&self, all: &[Arc<Evidence>], since: Instant) -> Result<bool> {
        let checks = all.iter().map(|evidence| async move {
            // Whoever holds the lock is checking for us too.
            let mut confirmed = evidence.confirmed.lock().await;
            if confirmed.is_some_and(|when| when < since) {
                let asked = Instant::now();
                let value = self.shown_attribute(&evidence.node, evidence.attribute).await?;
                *confirmed = (digest(&value).0 == evidence.digest).then_some(asked);
            }
            Ok::<_, spokewise_core::Error>(confirmed.is_some())
        });
        Ok(!try_join_all(checks).await?.contains(&false))
    }
}
