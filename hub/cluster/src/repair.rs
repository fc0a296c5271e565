//! `spokewise check-store --repair` on NATS: goes on with what is left of a damaged stream.

use std::sync::atomic::Ordering::SeqCst;

use spokewise_core::Result;
use spokewise_store::care::Report;
use spokewise_store::{Backend, DEAD_LETTERS, SESSIONS, WRITES};

use crate::Cluster;

pub async fn run(cluster: &Cluster) -> Result<Report> {
    cluster.log.accepts_loss.store(true, SeqCst);
    let term = cluster.acquire_alone().await?;
    let report = report(cluster);
    term.release().await;
    report
}

fn report(cluster: &Cluster) -> Result<Report> {
    let (log, (losses, missing)) = (&cluster.log, cluster.log.losses.lock().clone());
    let sessions: Vec<_> = log.load(SESSIONS)?.into_iter().map(|(id, _)| id).collect();
    let (_, queues) = log.names()?;
    let count = |end| {
        queues.iter().filter(|name| name.ends_with(end)).map(|name| log.size(name).count).sum()
    };
    let guards = losses.iter().any(|name| name == SESSIONS).then(|| format!(
        "a session may be lost with its outbox, and these may be as they were earlier, with weaker guards; check each one's token, readOnly and allow: {}",
        sessions.join(", ")
    ));
    let changes = losses.iter().map(|name| format!("a change of {name} is lost"));
    let messages = (missing > 0).then(|| format!("messages that NATS cannot read: {missing}"));
    Ok(Report {
        format: crate::claim::FORMAT,
        waiting: count(WRITES),
        dead_letters: count(DEAD_LETTERS),
        sessions,
        faults: changes.chain(messages).collect(),
        warnings: guards.into_iter().collect(),
        ..Report::default()
    })
}
