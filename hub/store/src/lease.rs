//! The right to act on what the store holds, which one hub of a cluster has at a time.

use std::sync::Arc;

use spokewise_core::{Error, Result, async_trait};
use tokio_util::sync::CancellationToken;

/// A right that can be lost. Once it is lost, it never comes back.
#[async_trait]
pub trait Fence: Send + Sync + 'static {
    fn holds(&self) -> bool;

    async fn lost(&self);
}

/// The default lease is that of a hub by itself, and is never lost.
#[derive(Clone, Default)]
pub struct Lease(Option<Arc<dyn Fence>>);

impl Lease {
    pub fn new(fence: Arc<dyn Fence>) -> Self {
        Self(Some(fence))
    }

    pub fn can_be_lost(&self) -> bool {
        self.0.is_some()
    }

    pub fn holds(&self) -> bool {
        self.0.as_ref().is_none_or(|fence| fence.holds())
    }

    pub fn require(&self) -> Result<()> {
        self.holds().then_some(()).ok_or_else(Error::handover)
    }

    pub async fn lost(&self) {
        match &self.0 {
            Some(fence) => fence.lost().await,
            None => std::future::pending().await,
        }
    }
}

/// A fence that is lost when the token is cancelled.
#[async_trait]
impl Fence for CancellationToken {
    fn holds(&self) -> bool {
        !self.is_cancelled()
    }

    async fn lost(&self) {
        self.cancelled().await;
    }
}
