//! Room that is kept for a full disk. redb never overwrites a page in use, so even a removal needs
//! room. The reserve is a file that is cut shorter at the moment when a write finds none.
//!
//! A backup also holds a shared lock on this file, which asks the hub to keep the pages it reads.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate, fstatvfs};
use rustix::io::Errno;

use super::folder::{Folder, RESERVE, private};
use crate::backend::Need;

const BASE_BYTES: u64 = 4 << 20;
/// Removing a session lists each page that it frees, so a larger store needs a larger reserve.
const STORE_BYTES_PER_BYTE: u64 = 128;
const STEP: u64 = 64 << 10;

#[derive(Debug)]
pub struct Reserve {
    file: File,
    /// An eighth of the disk, so that a small one is still of use.
    limit: u64,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    held: u64,
    wanted: u64,
    /// The work under way must leave this much.
    floor: u64,
}

pub fn is_no_room(fault: &io::Error) -> bool {
    matches!(fault.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl Reserve {
    pub fn open(folder: &Folder) -> io::Result<Self> {
        let path = folder.path.join(RESERVE);
        let file = private().create(true).open(&path)?;
        folder.hand_over(&path);
        let disk = fstatvfs(&file).map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        let limit = if disk == 0 { u64::MAX } else { disk / 8 };
        // A copy of the folder may have the length without the room.
        let found = file.metadata()?;
        let held = found.len().min(std::os::unix::fs::MetadataExt::blocks(&found) * 512);
        file.set_len(held)?;
        Ok(Self { file, limit, state: State { held, ..State::default() }.into() })
    }

    /// Takes back what room it can, and returns whether the disk has room to spare.
    pub fn refill(&self, store_bytes: u64) -> bool {
        let mut state = self.state.lock();
        state.wanted =
            (BASE_BYTES + store_bytes / STORE_BYTES_PER_BYTE).min(self.limit) / STEP * STEP;
        if state.held > state.wanted + STEP && self.file.set_len(state.wanted).is_ok() {
            state.held = state.wanted;
        }
        while state.held < state.wanted {
            let taken = match fallocate(&self.file, FallocateFlags::empty(), state.held, STEP) {
                Err(Errno::OPNOTSUPP) => {
                    self.file.write_all_at(&vec![0xff; STEP as usize], state.held)
                }
                taken => taken.map_err(io::Error::from),
            };
            match taken {
                Ok(()) => state.held += STEP,
                Err(fault) => return !is_no_room(&fault),
            }
        }
        true
    }

    /// Says what the next writes are for. The less they can wait, the more they may take.
    pub fn allow(&self, need: Need) {
        let mut state = self.state.lock();
        state.floor = match need {
            Need::Adding => state.wanted / 8 * 7,
            Need::Managing => state.wanted / 8 * 3,
            Need::Freeing => 0,
        };
    }

    /// Gives some room to the disk, and returns whether it could.
    pub fn draw(&self) -> bool {
        let mut state = self.state.lock();
        let left = state.held.saturating_sub(STEP).max(state.floor);
        let has_drawn = left < state.held && self.file.set_len(left).is_ok();
        if has_drawn {
            state.held = left;
        }
        has_drawn
    }

    pub fn is_backup_running(&self) -> bool {
        match self.file.try_lock() {
            Ok(()) => self.file.unlock().is_err(),
            Err(fault) => matches!(fault, std::fs::TryLockError::WouldBlock),
        }
    }
}
