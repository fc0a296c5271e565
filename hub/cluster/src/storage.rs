//! The storage of a session that runs on every hub. Only the owner can reach the store, so the
//! other hubs forward to it.

use std::sync::Arc;

use spokewise_core::{Error, Result, Storage, async_trait};

use crate::{Cluster, OwnerRequest};

pub struct ForwardedStorage {
    pub local: Arc<dyn Storage>,
    pub cluster: Arc<Cluster>,
    /// A session's id, with the number of a fall-back provider after a slash.
    pub scope: String,
}

#[async_trait]
impl Storage for ForwardedStorage {
    async fn load(&self) -> Result<Vec<(String, String)>> {
        match self.local.load().await {
            Err(error) if error == Error::handover() => {
                match self.cluster.ask(&<OwnerRequest>::Load(self.scope.clone())).await {
                    // During an upgrade the owner may be of the first release, which stored nothing.
                    Err(error) if error.detail.contains("unknown variant `Load`") => Ok(Vec::new()),
                    loaded => loaded,
                }
            }
            loaded => loaded,
        }
    }

    async fn change(&self, edits: Vec<(String, Option<String>)>) -> Result<()> {
        match self.local.change(edits.clone()).await {
            Err(error) if error == Error::handover() => {
                self.cluster.ask(&<OwnerRequest>::Keep(self.scope.clone(), edits)).await
            }
            changed => changed,
        }
    }
}
