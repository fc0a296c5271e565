//! The embedded store's files.
//!
//! redb trusts a file that it has open, and at opening it takes an earlier commit in the place of a
//! damaged one without a word. So the file is read without redb first.
//!
//! | Module | Job |
//! |---|---|
//! | `record`, `format1` | What a record is in the file, now and in the first release |
//! | `pages`, `survey` | Read a file without trusting it, and say what is whole |
//! | `rewrite` | Writes a new file: for a new hub, a migration, a repair, a backup or a restore |
//! | `folder` | The data folder's lock, and the mark that shows a file to be behind or missing |
//! | `guarded`, `reserve` | Stand between redb and the disk: against damage, and against a full disk |
//! | `edits`, `room` | Make a commit, and decide when to give room back |

pub mod edits;
pub mod folder;
mod format1;
pub mod guarded;
pub mod pages;
pub mod record;
pub mod reserve;
pub mod rewrite;
pub mod room;
pub mod survey;
