//! The data folder: its names, its lock, and the mark.
//!
//! The mark is a small file with the number of the last commit. It is written after the commit, so
//! it is never ahead of a whole store. A store that is behind it, or gone, has lost something.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::ops::Bound::Unbounded;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use redb::StorageBackend;
use redb::backends::FileBackend;
use spokewise_core::{Error, ErrorKind, Timestamp};

use crate::checksum::checksum;

pub const FILE: &str = "store.redb";
pub const MARK: &str = "store.mark";
pub const RESERVE: &str = "store.reserve";
/// The next store, until it is whole.
pub const NEW: &str = "store.new";
/// The other files of a backup, until all are unpacked.
pub const UNPACKED: &str = "store.unpacked";
/// What a repair or a restore has replaced.
pub const SET_ASIDE: &str = "set-aside";
pub const OWN_NAMES: [&str; 6] = [FILE, MARK, RESERVE, NEW, UNPACKED, SET_ASIDE];

/// A data folder that no other hub or command may change.
pub struct Folder {
    pub path: PathBuf,
    mark: File,
}

pub fn in_use() -> Error {
    ErrorKind::Conflict
        .because("another hub is using it; stop that one, or give each its own --data-dir")
}

/// Sessions hold passwords, so only the owner may read what is made here.
pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

pub fn make_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Makes the names in a folder last through a power cut.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(fault) if fault.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn encode_mark(commits: u64) -> String {
    format!("{commits:020} {:016x}\n", checksum(MARK.as_bytes(), &commits.to_be_bytes()))
}

/// Returns `None` if the mark is missing or damaged.
pub fn read_mark(folder: &Path) -> Option<u64> {
    let mut text = encode_mark(0).into_bytes();
    File::open(folder.join(MARK)).ok()?.read_exact_at(&mut text, 0).ok()?;
    let commits = str::from_utf8(&text[..20]).ok()?.parse().ok()?;
    (encode_mark(commits).as_bytes() == text).then_some(commits)
}

/// Whether the folder has held a store, even if the mark is now damaged.
pub fn has_had_store(folder: &Path) -> bool {
    fs::metadata(folder.join(MARK)).is_ok_and(|mark| mark.len() > 0)
}

impl Folder {
    /// Makes the folder if it is not there.
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        make_private_folder(path)?;
        let mark = private().create(true).open(path.join(MARK))?;
        match mark.try_lock() {
            Err(TryLockError::WouldBlock) => Err(in_use())?,
            locked => locked?,
        }
        let folder = Self { path: path.to_owned(), mark };
        folder.hand_over(&path.join(MARK));
        Ok(folder)
    }

    /// Opens the store's file, if there is one. Until the second part is dropped, it keeps out the
    /// first release, which knows only redb's lock.
    pub fn hold_file(&self) -> anyhow::Result<Option<(File, FileBackend)>> {
        let open = || if_found(private().open(self.path.join(FILE)));
        let (Some(file), Some(lock)) = (open()?, open()?.map(FileBackend::new)) else {
            return Ok(None);
        };
        if matches!(lock.try_lock_range(Unbounded, Unbounded), Ok(false)) {
            Err(in_use())?;
        }
        Ok(Some((file, lock)))
    }

    pub fn write_mark(&self, commits: u64) -> io::Result<()> {
        self.mark.write_all_at(encode_mark(commits).as_bytes(), 0)
    }

    /// Puts back what the mark's file held earlier, which may be nothing.
    pub fn reset_mark(&self, content: &[u8]) -> io::Result<()> {
        self.mark.write_all_at(content, 0)?;
        self.mark.set_len(content.len() as u64)?;
        self.sync_mark()
    }

    pub fn sync_mark(&self) -> io::Result<()> {
        self.mark.sync_all()
    }

    /// Gives a file to the folder's owner, so that the hub can open what root has made for it.
    pub fn hand_over(&self, path: &Path) {
        if let (Ok(folder), Ok(own)) = (fs::metadata(&self.path), fs::metadata(path))
            && own.uid() == 0
            && folder.uid() != 0
        {
            let _ = std::os::unix::fs::lchown(path, Some(folder.uid()), Some(folder.gid()));
        }
    }

    /// Puts the file `NEW` in the store's place, in one step.
    pub fn install(&self, commits: u64) -> io::Result<()> {
        self.hand_over(&self.path.join(NEW));
        fs::rename(self.path.join(NEW), self.path.join(FILE))?;
        sync_folder(&self.path)?;
        self.write_mark(commits)?;
        self.sync_mark()
    }

    /// Keeps the store's file, which is about to be replaced, and returns where.
    pub fn keep_aside(&self) -> io::Result<PathBuf> {
        let (old, place) = (self.path.join(FILE), self.place_aside()?);
        // A link leaves the store in its place until the new one takes that.
        fs::hard_link(&old, place.join(FILE))
            .or_else(|_| fs::copy(&old, place.join(FILE)).map(drop))?;
        sync_folder(&place)?;
        Ok(place)
    }

    /// Makes a new folder for what is replaced.
    pub fn place_aside(&self) -> io::Result<PathBuf> {
        let all = self.path.join(SET_ASIDE);
        let place = all.join(Timestamp::now().to_string().replace(':', "-"));
        make_private_folder(&place)?;
        self.hand_over(&all);
        self.hand_over(&place);
        Ok(place)
    }
}
