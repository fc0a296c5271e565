//! A short queue in memory, which merges the links of a session that has no spool.

use spokewise_core::{Delivery, Spool, async_trait};
use tokio::sync::{Mutex, mpsc};

const CAPACITY: usize = 256;

pub struct Queue {
    arriving: mpsc::Sender<Delivery>,
    reader: Mutex<Reader>,
}

struct Reader {
    arrived: mpsc::Receiver<Delivery>,
    unconfirmed: Vec<Delivery>,
}

impl Queue {
    /// Returns a queue that starts with these changes.
    pub fn holding(unconfirmed: Vec<Delivery>) -> Self {
        let (arriving, arrived) = mpsc::channel(CAPACITY);
        Self { arriving, reader: Mutex::new(Reader { arrived, unconfirmed }) }
    }

    pub async fn take_all(&self) -> Vec<Delivery> {
        let Reader { arrived, unconfirmed } = &mut *self.reader.lock().await;
        unconfirmed.drain(..).chain(std::iter::from_fn(|| arrived.try_recv().ok())).collect()
    }
}

#[async_trait]
impl Spool for Queue {
    async fn put(&self, delivery: Delivery) {
        let _ = self.arriving.send(delivery).await;
    }

    async fn oldest(&self) -> Vec<Delivery> {
        let Reader { arrived, unconfirmed } = &mut *self.reader.lock().await;
        if unconfirmed.is_empty() {
            arrived.recv_many(unconfirmed, CAPACITY).await;
        }
        unconfirmed.iter().take(CAPACITY).cloned().collect()
    }

    async fn confirm(&self, count: usize) {
        self.reader.lock().await.unconfirmed.drain(..count);
    }
}
