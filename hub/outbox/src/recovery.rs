//! Takes up what an earlier run has left, before anything is sent or shown.

use std::collections::HashSet;

use spokewise_core::Result;

use crate::Outbox;
use crate::queue::Queue;
use crate::record::Record;

async fn visit(queue: &Queue, mut each: impl FnMut(u64, Record)) -> Result<()> {
    let mut after = 0;
    loop {
        let entries = queue.read_range(after, u64::MAX).await?;
        let Some((last, _)) = entries.last() else { return Ok(()) };
        after = *last;
        entries.iter().for_each(|(number, entry)| each(*number, Record::decode(entry)));
    }
}

impl Outbox {
    pub(crate) async fn recover(&self) -> Result<()> {
        let recover = || async {
            self.doubts.load().await?;
            self.finish_burial().await
        };
        self.recovered.get_or_try_init(recover).await.copied()
    }

    /// A write is copied to the dead letters and then removed, so a crash can leave it in both.
    async fn finish_burial(&self) -> Result<()> {
        if self.writes.size().count == 0 || self.dead.size().count == 0 {
            return Ok(());
        }
        let (mut letters, mut buried) = (HashSet::new(), Vec::new());
        visit(&self.dead, |_, letter| letters.extend([letter.identity()])).await?;
        visit(&self.writes, |number, write| {
            buried.extend(letters.remove(&write.identity()).then_some(number));
        })
        .await?;
        if !buried.is_empty() {
            self.lease.require()?;
            self.writes.remove(buried).await?;
            self.changed.send_replace(());
        }
        Ok(())
    }
}
