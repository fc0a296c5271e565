//! The data folder's other files, such as certificates, as records of a backup. Part 0 of a path
//! makes a folder, and the parts from 1 on are a file's content.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path};

use anyhow::{Context, ensure};

use crate::file::folder::{Folder, OWN_NAMES, if_found, make_private_folder, private, sync_folder};
use crate::file::pages::is_redb;
use crate::file::record::Record;
use crate::file::rewrite::Writer;

/// With its key and checksum, a part still fits into a page of 256 KiB.
const PART_BYTES: u64 = 248 << 10;
/// Links are followed, and may lead in a circle.
const MAX_DEPTH: usize = 16;

/// Packs what is beneath `place` in the folder `root`, but for the file `skipped`. Adds a warning for
/// each thing that is left out.
pub fn pack(
    writer: &mut Writer<'_>,
    (root, place): (&Path, &Path),
    skipped: &fs::Metadata,
    warnings: &mut Vec<String>,
) -> anyhow::Result<()> {
    let here = root.join(place);
    let cannot_read = |path: &Path| format!("cannot read {}", path.display());
    let depth = place.components().count();
    ensure!(depth < MAX_DEPTH, "{} is too deep; do its links form a circle?", here.display());
    for entry in fs::read_dir(&here).with_context(|| cannot_read(&here))? {
        let name = entry?.file_name();
        if depth == 0 && (OWN_NAMES.iter().any(|own| name == *own) || name == "lost+found") {
            continue;
        }
        let (full, place) = (here.join(&name), place.join(&name));
        let mut leave_out = |why| warnings.push(format!("{} is left out: {why}", place.display()));
        let Some(found) = if_found(fs::metadata(&full)).with_context(|| cannot_read(&full))? else {
            leave_out("it is gone, or a link to nothing");
            continue;
        };
        let (path, mode) = (place.as_os_str().as_bytes(), found.mode() & 0o777);
        if found.is_dir() {
            writer.put(Record::File { path, part: 0, mode, bytes: &[] })?;
            pack(writer, (root, &place), skipped, warnings)?;
        } else if !found.is_file() {
            leave_out("it is no ordinary file");
        } else if (found.dev(), found.ino()) != (skipped.dev(), skipped.ino())
            && let Some(file) = if_found(File::open(&full)).with_context(|| cannot_read(&full))?
        {
            if is_redb(&file) {
                leave_out("it is another store or backup");
                continue;
            }
            for part in 1.. {
                let mut bytes = Vec::new();
                (&file)
                    .take(PART_BYTES)
                    .read_to_end(&mut bytes)
                    .with_context(|| cannot_read(&full))?;
                writer.put(Record::File { path, part, mode, bytes: &bytes })?;
                if (bytes.len() as u64) < PART_BYTES {
                    break;
                }
            }
        }
    }
    Ok(())
}

/// Unpacks a record into `root`, which is new and so holds no links.
pub fn unpack(folder: &Folder, root: &Path, record: Record<'_>) -> anyhow::Result<()> {
    let Record::File { path, part, mode, bytes } = record else { return Ok(()) };
    let place = Path::new(OsStr::from_bytes(path));
    let is_inside = place.components().all(|step| matches!(step, Component::Normal(_)));
    let is_free = place.iter().next().is_some_and(|top| OWN_NAMES.iter().all(|own| top != *own));
    ensure!(is_inside && is_free, "the backup names a file that it may not: {}", place.display());
    let full = root.join(place);
    if part == 0 {
        make_private_folder(&full)?;
        fs::set_permissions(&full, Permissions::from_mode(mode & 0o777 | 0o700))?;
    } else {
        let mut file = private().create(true).append(true).open(&full)?;
        file.write_all(bytes)?;
        if (bytes.len() as u64) < PART_BYTES {
            file.set_permissions(Permissions::from_mode(mode & 0o777))?;
            file.sync_all()?;
        }
    }
    folder.hand_over(&full);
    Ok(sync_folder(full.parent().unwrap_or(root))?)
}
