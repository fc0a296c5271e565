//! The file as redb sees it while the hub runs.
//!
//! redb checks its pages only when it opens the file. A page that is damaged later could make it
//! panic, hide records, or be copied under a new checksum. So each page's checksum is kept here, in
//! memory, and a page that differs from what was written or first read is a failed read.

use std::fs::File;
use std::io;
use std::ops::Bound;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use super::pages::PAGE;
use super::reserve::{Reserve, is_no_room};
use crate::checksum::digest;

type Outcome<T = ()> = Result<T, BackendError>;

#[derive(Debug)]
pub struct Guarded {
    file: File,
    locks: FileBackend,
    length: AtomicU64,
    /// By the page's number. It is 0 for a page that has not been seen.
    checksums: Mutex<Vec<u32>>,
    reserve: Arc<Reserve>,
}

fn changed(what: String) -> BackendError {
    io::Error::new(io::ErrorKind::InvalidData, what).into()
}

/// The numbers and checksums of the pages in these bytes. The header is no page, and has its own.
fn pages(offset: u64, bytes: &[u8]) -> Vec<(usize, u32)> {
    let first = (offset / PAGE as u64) as usize;
    let checksums = bytes.as_chunks::<PAGE>().0.iter().map(|page| (digest(page) as u32).max(1));
    (first..).zip(checksums).filter(|(number, _)| *number > 0).collect()
}

fn place(checksums: &mut Vec<u32>, number: usize) -> &mut u32 {
    if checksums.len() <= number {
        checksums.resize(number + 1, 0);
    }
    &mut checksums[number]
}

impl Guarded {
    pub fn new(file: File, reserve: Arc<Reserve>) -> io::Result<Self> {
        let (locks, length) = (FileBackend::new(file.try_clone()?), file.metadata()?.len().into());
        Ok(Self { file, locks, length, checksums: Mutex::default(), reserve })
    }

    fn with_room(&self, work: impl Fn() -> io::Result<()>) -> Outcome {
        loop {
            match work() {
                Err(fault) if is_no_room(&fault) && self.reserve.draw() => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}

impl StorageBackend for Guarded {
    fn len(&self) -> Outcome<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Outcome {
        self.file.read_exact_at(bytes, offset)?;
        let (pages, mut known) = (pages(offset, bytes), self.checksums.lock());
        for (number, checksum) in pages {
            let known = place(&mut known, number);
            if *known != 0 && *known != checksum {
                return Err(changed(format!("the page at byte {} has changed", number * PAGE)));
            }
            *known = checksum;
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Outcome {
        self.with_room(|| self.file.write_all_at(bytes, offset))?;
        let (pages, mut known) = (pages(offset, bytes), self.checksums.lock());
        pages.into_iter().for_each(|(number, checksum)| *place(&mut known, number) = checksum);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Outcome {
        self.with_room(|| self.file.set_len(length))?;
        self.length.store(length, SeqCst);
        self.checksums.lock().truncate((length / PAGE as u64) as usize);
        Ok(())
    }

    /// Nothing may be acknowledged into a file that the next start will not find.
    fn sync_data(&self) -> Outcome {
        let found = self.file.metadata()?;
        if found.nlink() == 0 || found.len() < self.length.load(SeqCst) {
            return Err(changed("its file has been removed or cut short".to_owned()));
        }
        Ok(self.file.sync_data()?)
    }

    fn close(&self) -> Outcome {
        self.locks.close()
    }

    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome<bool> {
        self.locks.try_lock_range(start, end)
    }

    fn try_lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome<bool> {
        self.locks.try_lock_shared_range(start, end)
    }

    fn lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome {
        self.locks.lock_range(start, end)
    }

    fn lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome {
        self.locks.lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome {
        self.locks.unlock_range(start, end)
    }

    fn query_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome<bool> {
        self.locks.query_lock_range(start, end)
    }
}
