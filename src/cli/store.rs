//! `backup`, `restore` and `check-store`: the commands that work on a data folder.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueHint};
use serde_json::json;
use spokewise_cluster::{Cluster, repair};
use spokewise_core::{Error, ErrorKind};
use spokewise_sessions::Record;
use spokewise_settings::{Flags, Settings};
use spokewise_store::care::{self, Report, Restoring};

use super::failure::Done;
use super::output::Output;
use super::text::counted;

#[derive(Subcommand)]
pub enum StoreCommand {
    /// Copy the store and the certificates into one file, even beside a running hub
    ///
    /// The file holds passwords and keys, so only its owner can read it.
    Backup {
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        place: Place,
    },
    /// Put a backup into the data folder, with no hub running
    Restore {
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// Also if the folder has a store, which is then set aside
        #[arg(long)]
        force: bool,
        /// Make dead letters of the waiting writes, which may have been delivered since
        #[arg(long)]
        hold_writes: bool,
        #[command(flatten)]
        place: Place,
    },
    /// Check every record of the store, even beside a running hub, or of a backup
    CheckStore {
        /// A backup to check, in the place of the store
        #[arg(value_hint = ValueHint::FilePath, conflicts_with = "repair")]
        backup: Option<PathBuf>,
        /// Keep what is whole, and set the damaged file aside. No hub may be running
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        place: Place,
    },
}

#[derive(Args)]
pub struct Place {
    /// The hub's settings [default: SPOKEWISE_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The hub's data folder [default: that of the settings]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    data_dir: Option<String>,
}

impl Place {
    fn settings(&self) -> anyhow::Result<Settings> {
        let (config, data_dir) = (self.config.clone(), self.data_dir.clone());
        Settings::load(&Flags { config, data_dir, ..Flags::default() })
    }

    fn folder(&self) -> Done<PathBuf> {
        let settings = self.settings()?;
        if !settings.nats.is_empty() {
            // What the folder holds from before the move is no longer the hubs' store.
            Err(Error::invalid(
                "these settings keep the store in NATS; use the tools of NATS for its stream SPOKEWISE",
            ))?;
        }
        Ok(settings.data_dir()?)
    }
}

fn is_session(text: &str) -> bool {
    serde_json::from_str::<Record>(text).is_ok()
}

pub async fn run(command: StoreCommand, output: &Output) -> Done {
    match command {
        StoreCommand::Backup { file, force, place } => {
            print(&care::back_up(&place.folder()?, &file, force)?, "Backed up", output)
        }
        StoreCommand::Restore { file, force, hold_writes, place } => {
            let options = Restoring { replaces: force, holds_writes: hold_writes };
            print(&care::restore(&file, &place.folder()?, &options)?, "Restored", output)
        }
        StoreCommand::CheckStore { repair: true, place, .. } => {
            let report = match place.settings()?.cluster_options()? {
                Some(options) => repair::run(&*Cluster::join(options).await?).await?,
                None => care::repair(&place.folder()?, &is_session)?,
            };
            print(&report, "Kept", output)
        }
        StoreCommand::CheckStore { backup: Some(file), .. } => {
            judge(&care::check_backup(&file, &is_session)?, "the backup is damaged", output)
        }
        StoreCommand::CheckStore { place, .. } => {
            let verdict = "the store is damaged; with the hub stopped, keep what is whole with --repair, or put a backup back with `spokewise restore`";
            judge(&care::check(&place.folder()?, &is_session)?, verdict, output)
        }
    }
}

fn judge(report: &Report, verdict: &str, output: &Output) -> Done {
    if report.faults.is_empty() {
        return print(report, "All is whole:", output);
    }
    print(report, "Still whole:", output)?;
    Err(ErrorKind::Failed.because(verdict).into())
}

fn print(report: &Report, verb: &str, output: &Output) -> Done {
    let mut lines: Vec<_> = report.faults.iter().map(|fault| format!("Fault: {fault}")).collect();
    let mut counts = vec![
        counted(report.sessions.len(), "session"),
        counted(report.waiting as usize, "waiting write"),
        counted(report.dead_letters as usize, "dead letter"),
    ];
    counts.extend((report.files > 0).then(|| counted(report.files as usize, "other file")));
    lines.push(format!("{verb} {}.", counts.join(", ")));
    let set_aside = report.set_aside.as_ref();
    lines.extend(set_aside.map(|place| format!("What was replaced is in {}.", place.display())));
    output.report(&json!(report), &lines.join("\n"))?;
    report.warnings.iter().for_each(|warning| output.warn(warning));
    Ok(())
}
