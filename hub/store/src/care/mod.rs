//! What an operator does with the embedded store: check, repair, back up and restore it.
//! All of it waits for the disk.

mod backup;
mod check;
mod other_files;
mod report;

pub use backup::{Restoring, back_up, restore};
pub use check::{check, check_backup, load, repair};
pub use report::Report;
