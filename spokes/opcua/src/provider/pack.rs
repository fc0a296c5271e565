//! A SenML pack sent to an object: each record goes to the child variable that it names.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use opcua::types::{NodeClass, NodeId, StatusCode, WriteValue};
use spokewise_core::join::try_join_all;
use spokewise_core::{
    Error, ErrorKind, Failure, Response, Result, Status, Timestamp, Turn, excerpt,
};
use spokewise_payload::senml::{self, Record, Targets};

use super::address::VALUE;
use super::write::{CurrentType, check_written, confirmation, convert, item};
use crate::model::Children;
use crate::model::Link;

const FAILURES_IN_DETAIL: usize = 5;

pub async fn write(
    link: &Link,
    object: &NodeId,
    records: Vec<Record>,
    mut arrival: Turn<()>,
    timestamps: bool,
    deadline: Option<Instant>,
) -> Result<Response> {
    let records = senml::writes(records, Timestamp::now());
    let variables = match match_up(link, &records, &*link.children(object).await?, object) {
        Ok(variables) => variables,
        Err(_) => {
            arrival = arrival.wait().await;
            link.model.children.forget(object);
            match_up(link, &records, &*link.children(object).await?, object)
                .map_err(nothing_written)?
        }
    };
    let turn = arrival.start(async { link.write_order.enter(variables.iter().cloned()) }).await;
    let turn = Arc::new(turn.wait().await);
    let prepare_all = || {
        try_join_all(records.iter().zip(&variables).map(|(r, v)| prepare(link, r, v, timestamps)))
    };
    let items = match prepare_all().await {
        Err(error) if error.kind == ErrorKind::Invalid => {
            variables.iter().for_each(|variable| link.model.declared.forget(variable));
            prepare_all().await
        }
        prepared => prepared,
    };

    let mut rounds = into_rounds(records.iter().zip(items.map_err(nothing_written)?));
    let (mut failures, mut remark, mut slowest) = (Vec::new(), StatusCode::Good, Duration::ZERO);
    let failure =
        |record: &Record, error| Failure { index: record.index, name: record.full_name(), error };
    while let Some(mut round) = rounds.pop_front() {
        let began = Instant::now();
        // If time is running out, each variable's newest reading matters most.
        if deadline.is_some_and(|deadline| began + 4 * slowest > deadline) {
            let mut newest = IndexMap::new();
            for (record, item) in round.into_iter().chain(rounds.drain(..).flatten()) {
                let replaced = newest.insert(item.node_id.clone(), (record, item));
                let reason = "not sent: time ran out, and a newer reading went in its place";
                failures.extend(
                    replaced
                        .map(|(older, _)| failure(older, ErrorKind::Overloaded.because(reason))),
                );
            }
            round = newest.into_values().collect();
        }
        let (sent, items): (Vec<_>, Vec<_>) = round.into_iter().unzip();
        for (record, code) in
            sent.into_iter().zip(link.writes.many(items, Some(turn.clone())).await)
        {
            match code.and_then(check_written) {
                Ok(code) if code.bits() != 0 => remark = code,
                Ok(_) => {}
                Err(error) => failures.push(failure(record, error)),
            }
        }
        slowest = slowest.max(began.elapsed());
    }
    if failures.is_empty() {
        return Ok(confirmation(remark));
    }
    link.model.children.forget(object);
    variables.iter().for_each(|variable| link.model.declared.forget(variable));
    Err(failed_in_part(failures, records.len()))
}

type Round<'a> = Vec<(&'a Record, WriteValue)>;

/// No round has a variable twice, since a server may do one call's writes in any order.
fn into_rounds<'a>(writes: impl Iterator<Item = (&'a Record, WriteValue)>) -> VecDeque<Round<'a>> {
    let (mut rounds, mut seen) = (VecDeque::<Round>::new(), HashMap::new());
    for (record, item) in writes {
        let round =
            *seen.entry(item.node_id.clone()).and_modify(|earlier| *earlier += 1).or_insert(0);
        rounds.resize_with(rounds.len().max(round + 1), Default::default);
        rounds[round].push((record, item));
    }
    rounds
}

/// Finds the variable for each record.
pub fn match_up(
    link: &Link,
    records: &[Record],
    children: &Children,
    object: &NodeId,
) -> Result<Vec<NodeId>> {
    let (mut targets, object) = (Targets::default(), link.path(object));
    let mut find = |record: &Record| {
        let child = senml::variable_names(record, &object)
            .find_map(|name| children.find(&name, &link.namespaces).transpose());
        let Some(child) = child.transpose()?.filter(|child| child.class == NodeClass::Variable)
        else {
            let detail = format!(
                "{object} has no such child variable (to store a pack whole, send it to a String's /13)"
            );
            return Err(ErrorKind::NotFound.because(detail).with_status(Status::NO_MATCH));
        };
        targets.claim(child.id.clone(), record, "variable").map(|()| child.id.clone())
    };
    records.iter().map(|record| find(record).map_err(|error| error.at(label(record)))).collect()
}

async fn prepare(
    link: &Link,
    record: &Record,
    variable: &NodeId,
    timestamps: bool,
) -> Result<WriteValue> {
    let prepared = async {
        let (sample, slot) =
            (record.clone().into_sample()?, link.declared(variable, Duration::ZERO).await?);
        let variant = convert(
            link,
            variable,
            &sample,
            &slot,
            &CurrentType::find(link, variable, &slot).await?,
        )
        .await?;
        Ok(item(variable, VALUE, variant, sample.time.filter(|_| timestamps)))
    };
    prepared.await.map_err(|error: Error| {
        error.at(format_args!("{} for {}", label(record), link.path(variable)))
    })
}

fn label(record: &Record) -> String {
    format!("record {} {}", record.index, excerpt(&record.full_name()))
}

fn nothing_written(mut error: Error) -> Error {
    error.detail.push_str("; nothing was written");
    error
}

fn failed_in_part(mut failures: Vec<Failure>, total: usize) -> Error {
    failures.sort_by_key(|failure| failure.index);
    let unconfirmed = failures.iter().find(|failure| failure.error.kind == ErrorKind::Unconfirmed);
    let leading = &unconfirmed.unwrap_or(&failures[0]).error;
    let written = total - failures.len();
    let kind = match leading.kind {
        // These kinds promise that nothing was done.
        ErrorKind::Unavailable | ErrorKind::Overloaded if written > 0 => ErrorKind::Failed,
        kind => kind,
    };
    let named = failures.iter().take(FAILURES_IN_DETAIL).map(|failure| {
        format!(
            "{} ({})",
            excerpt(&failure.name),
            failure.error.native.as_deref().unwrap_or(&failure.error.detail)
        )
    });
    let more = if failures.len() > FAILURES_IN_DETAIL { " and more" } else { "" };
    let detail = format!(
        "{written} of {total} records were written; failed: {}{more}",
        named.collect::<Vec<_>>().join(", ")
    );
    Error { kind, detail, native: leading.native.clone(), failures, relayed: None }
}
