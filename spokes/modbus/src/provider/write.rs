//! Writes: one value to a point, or a SenML pack to the points of a device or table.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use spokewise_core::{
    Error, ErrorKind, Failure, Path, Payload, Result, Status, Timestamp, Value, excerpt,
};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::senml::{self, Record, Targets};

use crate::device::{Device, is_unreachable};
use crate::points::{Edit, Kind, Point, Table};

const FAILURES_IN_DETAIL: usize = 5;

/// One request to the device, and the records that it carries, with their points.
struct Step {
    edit: Edit,
    records: Vec<(Record, usize)>,
}

pub async fn one(device: &Device, index: usize, payload: Option<&Payload>) -> Result<()> {
    let (point, incoming) = (device.point(index), Incoming::required(payload)?);
    let sample = match point.kind {
        Kind::String if !incoming.is_senml() => {
            incoming.text().map(|text| Value::from(text).into())
        }
        _ => incoming.sample(),
    };
    let written = async { device.write(edit(point, sample)?).await };
    written.await.map_err(|error| error.at(device.path_of(index)))
}

fn edit(point: &Point, sample: Result<Sample>) -> Result<Edit> {
    if !point.is_writable {
        return Err(read_only());
    }
    let sample = sample?;
    if let Some(unit) = &point.unit {
        sample.check_unit(unit)?;
    }
    point.encode(&sample.value).map_err(|error| error.with_status(Status::MISMATCH))
}

pub fn read_only() -> Error {
    ErrorKind::Denied.because("it is read-only").with_status(Status::NOT_WRITABLE)
}

/// Checks every record before any is written.
pub async fn pack(
    device: &Device,
    tables: &[Table],
    payload: Option<&Payload>,
    deadline: Option<Instant>,
) -> Result<()> {
    let incoming = Incoming::required(payload)?;
    let (document, now) = (incoming.value()?, Timestamp::now());
    if !incoming.is_senml() && !senml::resembles_pack(&document) {
        return Err(Error::invalid(
            "a device or table takes a SenML pack; send a value to its point",
        ));
    }
    let records = senml::writes(senml::resolve(&document, now)?, now);
    let total = records.len();
    let steps = steps(device, tables, records).map_err(|mut error| {
        error.detail.push_str("; nothing was written");
        error
    })?;
    let failures = send(device, steps, deadline).await;
    if failures.is_empty() { Ok(()) } else { Err(failed_in_part(failures, total)) }
}

/// Joins records that are adjacent, in the pack and in the device, into one request.
fn steps(device: &Device, tables: &[Table], records: Vec<Record>) -> Result<Vec<Step>> {
    let (mut steps, mut targets) = (Vec::<Step>::new(), Targets::default());
    for record in records {
        let name = record.full_name();
        let here =
            |error: Error| error.at(format_args!("record {} {}", record.index, excerpt(&name)));
        let index = point_for(device, tables, &record).map_err(here)?;
        targets.claim(index, &record, "point").map_err(here)?;
        let edit = edit(device.point(index), record.clone().into_sample()).map_err(here)?;
        match (steps.last_mut(), edit) {
            (Some(Step { edit: Edit::Words(so_far, all), records }), Edit::Words(next, words))
                if so_far.table == next.table
                    && so_far.end() == u32::from(next.start)
                    && so_far.count + next.count <= next.table.max_per_write()
                    && device.config.functions.can_write_many(next.table) =>
            {
                *so_far = so_far.through(next);
                all.extend(words);
                records.push((record, index));
            }
            (_, edit) => steps.push(Step { edit, records: vec![(record, index)] }),
        }
    }
    Ok(steps)
}

/// A record's name may start with `<table>/`.
pub fn point_for(device: &Device, tables: &[Table], record: &Record) -> Result<usize> {
    let layout = &device.config.layout;
    for name in senml::variable_names(record, &Path::default()) {
        let in_table = |table: &Table| {
            let bare = name.strip_prefix(table.name()).and_then(|rest| rest.strip_prefix('/'));
            layout.find(*table, bare.unwrap_or(&name))
        };
        match tables.iter().filter_map(in_table).collect::<Vec<_>>()[..] {
            [] => {}
            [only] => return Ok(only),
            _ => {
                let example = excerpt(&format!("HoldingRegisters/{name}"));
                return Err(Error::invalid(format!(
                    "several tables have it; write it like {example}"
                )));
            }
        }
    }
    Err(ErrorKind::NotFound.because("there is no such point").with_status(Status::NO_MATCH))
}

/// Continues after a refusal, and stops when the device is unreachable or time runs out.
async fn send(device: &Device, steps: Vec<Step>, deadline: Option<Instant>) -> Vec<Failure> {
    let numbered = steps.iter().enumerate();
    let last_step_of: HashMap<_, _> = numbered
        .flat_map(|(at, step)| step.records.iter().map(move |(_, point)| (*point, at)))
        .collect();
    let (mut failures, mut outage, mut slowest) = (Vec::new(), None::<Error>, Duration::ZERO);
    for (at, Step { edit, records }) in steps.into_iter().enumerate() {
        let began = Instant::now();
        let has_time_for =
            |more: u32| deadline.is_none_or(|deadline| began + more * slowest < deadline);
        let is_outdated = records.iter().all(|(_, point)| last_step_of[point] > at);
        let outcome = match &outage {
            Some(error) => Err(error.clone()),
            None if is_outdated && !has_time_for(4 * last_step_of.len() as u32) => {
                Err(ErrorKind::Overloaded
                    .because("not sent: time is short, and a newer reading follows"))
            }
            None if !has_time_for(2) => {
                Err(ErrorKind::Overloaded.because("not sent: time ran out"))
            }
            None => device.write(edit).await,
        };
        slowest = slowest.max(began.elapsed());
        let Err(error) = outcome else { continue };
        if is_unreachable(&error) {
            outage = Some(ErrorKind::Unavailable.because("not sent: the device does not answer"));
        }
        failures.extend(records.iter().map(|(record, _)| Failure {
            index: record.index,
            name: record.full_name(),
            error: error.clone(),
        }));
    }
    failures
}

fn failed_in_part(mut failures: Vec<Failure>, total: usize) -> Error {
    let unconfirmed = failures.iter().find(|failure| failure.error.kind == ErrorKind::Unconfirmed);
    let (leading, written) =
        (unconfirmed.unwrap_or(&failures[0]).error.clone(), total - failures.len());
    failures.sort_by_key(|failure| failure.index);
    let names: Vec<_> =
        failures.iter().take(FAILURES_IN_DETAIL).map(|failure| excerpt(&failure.name)).collect();
    let more = if failures.len() > names.len() { " and more" } else { "" };
    let detail =
        format!("{written} of {total} records were written; failed: {}{more}", names.join(", "));
    // An outage would tell the caller that nothing was written.
    let kind =
        if leading.kind.is_outage() && written > 0 { ErrorKind::Failed } else { leading.kind };
    Error { kind, failures, ..leading.at(detail) }
}
