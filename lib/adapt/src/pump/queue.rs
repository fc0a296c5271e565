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

impl Default for Queue {
    fn default() -> Self {
        let (arriving, arrived) = mpsc::channel(CAPACITY);
        Self { arriving, reader: Mutex::new(Reader { arrived, unconfirmed: Vec::new() }) }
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
        unconfirmed.clone()
    }

    async fn confirm(&self, count: usize) {
        self.reader.lock().await.unconfirmed.drain(..count);
    }
}
