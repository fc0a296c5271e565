//! What a store holds, and what is wrong with it, in the operator's terms.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::Serialize;

use crate::backend::{DEAD_LETTERS, SESSIONS, WRITES, session_of};
use crate::file::survey::Survey;

/// A badly damaged file has more faults than anyone will read.
const MAX_FAULTS: usize = 100;

/// The counts are of what is whole.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub format: u64,
    pub sessions: Vec<String>,
    pub waiting: u64,
    pub dead_letters: u64,
    /// The other files of the data folder, in a backup.
    pub files: u64,
    /// It is empty if the store is whole.
    pub faults: Vec<String>,
    /// What the operator must know or do.
    pub warnings: Vec<String>,
    /// Where the replaced files are.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "as_text")]
    pub set_aside: Option<PathBuf>,
}

/// A path need not be UTF-8.
fn as_text<S: serde::Serializer>(path: &Option<PathBuf>, to: S) -> Result<S::Ok, S::Error> {
    path.as_ref().map(|path| path.to_string_lossy()).serialize(to)
}

fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let names: BTreeSet<_> = names.into_iter().collect();
    (!names.is_empty()).then(|| Vec::from_iter(names).join(", "))
}

impl Report {
    /// The waiting writes of the queues that `is_held` names count as dead letters.
    pub(super) fn of(survey: &Survey, is_held: &dyn Fn(&str) -> bool) -> Self {
        let mut report = Self {
            format: survey.format,
            sessions: survey.sessions.iter().cloned().collect(),
            files: survey.files,
            faults: survey.faults.iter().take(MAX_FAULTS).cloned().collect(),
            warnings: survey.fall_back_warning().into_iter().collect(),
            ..Self::default()
        };
        for (name, queue) in &survey.queues {
            let count = queue.found.count;
            if name.ends_with(DEAD_LETTERS) {
                report.dead_letters += count;
            } else if name.ends_with(WRITES) && !is_held(name) {
                report.waiting += count;
            } else if let Some(id) =
                session_of(name).filter(|_| name.ends_with(WRITES) && count > 0)
            {
                report.dead_letters += count;
                report.warnings.push(format!(
                    "the waiting writes of {id} ({count}) are held back as dead letters; check them, then retry or discard them"
                ));
            }
        }
        if survey.has_loss {
            report.warn_of_loss(survey);
        }
        report
    }

    fn warn_of_loss(&mut self, survey: &Survey) {
        let names = || survey.scopes.iter().chain(survey.queues.keys()).map(String::as_str);
        let gone = names().filter_map(session_of).filter(|id| !survey.sessions.contains(*id));
        let sessions = survey.sessions.iter().map(String::as_str);
        let older = sessions.filter(|_| survey.unsure.contains(SESSIONS));
        let others =
            names().filter(|name| survey.unsure.contains(*name) && !name.ends_with(WRITES));
        let warnings = [
            listed(older).map(|ids| format!(
                "these sessions may be as they were earlier, with weaker guards, or may have been deleted; check each one's token, readOnly and allow: {ids}"
            )),
            listed(gone).map(|ids| format!(
                "these sessions are lost; create them again to get back what they had stored: {ids}"
            )),
            listed(others).map(|names| format!("these may be as they were earlier: {names}")),
            Some("whatever was damaged is lost, so sessions, writes, twins or learned devices may be missing".to_owned()),
        ];
        self.warnings.extend(warnings.into_iter().flatten());
    }
}
