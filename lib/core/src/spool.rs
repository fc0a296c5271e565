use async_trait::async_trait;

use crate::Delivery;

/// Changes on disk, on their way to a broker or a service. It has one reader.
#[async_trait]
pub trait Spool: Send + Sync + 'static {
    /// Waits while the spool is full, so that the stream that feeds it counts the missed changes.
    async fn put(&self, delivery: Delivery);

    /// Waits for changes and returns the oldest ones. It returns them again until they are
    /// confirmed.
    async fn oldest(&self) -> Vec<Delivery>;

    /// Removes the oldest `count` changes, because they have arrived.
    async fn confirm(&self, count: usize);
}
