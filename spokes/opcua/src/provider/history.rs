//! Raw history, paged by time, so that no continuation point is held between requests and a link
//! to the next page never expires.

use opcua::types::{
    ByteString, DataValue, DateTime, ExtensionObject, HistoryReadRequest, HistoryReadResult,
    HistoryReadValueId, NodeId, ObjectId, ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
};
use spokewise_core::join::try_join_all;
use spokewise_core::{Body, Error, ErrorKind, Request, Response, Result, Timestamp};

use super::address::Location;
use super::browse::page_size;
use crate::client::Fault;
use crate::model::Link;
use crate::status;
use crate::types::{stated_time, ticks, timestamp};
use crate::wire::Reader;

const MAX_SKIPPED: usize = 100_000;
const MAX_CALLS: usize = 10_000;

pub async fn read(link: &Link, location: &Location, request: &Request) -> Result<Response> {
    let query = &request.query;
    query.expect_only(&["from", "to", "limit", "skip"])?;
    let time = |key| {
        query.get(key).map(str::parse::<Timestamp>).transpose().map_err(|error| error.at(key))
    };
    let (from, to) = match (time("from")?, time("to")?) {
        (None, None) => return Err(Error::invalid("history needs from, to or both")),
        (from, to) => {
            // The end is not "now": the server's clock may be ahead, and an end before the start
            // reads backwards.
            let never = timestamp(DateTime::ymd(9999, 1, 1));
            (from.unwrap_or(timestamp(DateTime::null())), to.unwrap_or(never))
        }
    };
    let size = page_size(query)?;
    let skip = query
        .get("skip")
        .map_or(Some(0), |skip| skip.parse().ok())
        .filter(|skip| *skip <= MAX_SKIPPED);
    let skip =
        skip.ok_or_else(|| Error::invalid("skip: use the link that a page gives as \"next\""))?;
    // The start of 1601 means "no bound" to a server, and some round to it.
    let bound = |time| ticks(time).max(DateTime::ymd(1601, 1, 2));
    // One value more than the page shows whether there is a next page, and where it starts.
    let wanted = skip + size + 1;
    let details = ReadRawModifiedDetails {
        start_time: bound(from),
        end_time: bound(to),
        ..Default::default()
    };
    // The read runs in its own task, so that its continuation point is released even if the caller
    // gives up.
    let fetching = link.runtime.spawn(fetch(link.clone(), location.node.clone(), details, wanted));
    let fetched = fetching.await.unwrap_or_else(|_| Err(Fault::Lost.error(false)));
    let mut values = fetched.map_err(|error| error.at(&request.path))?;

    let next = values.get(skip + size).map(|first_left_out| {
        let start = time_of(first_left_out)
            .ok_or_else(|| ErrorKind::Failed.because("the server's history has no timestamps"))?;
        let shown = values[..skip + size]
            .iter()
            .rev()
            .take_while(|value| time_of(value) == Some(start))
            .count();
        let query = query.clone().with("from", start).with("to", to).with("skip", shown);
        Ok::<_, Error>(format!("{}{query}", request.path))
    });
    values.truncate(skip + size);
    // The values are converted together, so that they share the checks of their types.
    let readings = values.into_iter().skip(skip).map(|mut value| async move {
        match location.cut(&mut value) {
            // One value that is too short for the range does not make the others fail.
            Err(error) if error.kind == ErrorKind::NotFound => {
                value.status = Some(StatusCode::BadIndexRangeNoData);
            }
            cut => cut?,
        }
        link.reading(value, Some(&location.node)).await
    });
    let readings = try_join_all(readings).await?;
    Ok(Body::History { readings, next: next.transpose()? }.into())
}

fn time_of(value: &DataValue) -> Option<Timestamp> {
    [value.source_timestamp, value.server_timestamp].into_iter().flatten().find_map(stated_time)
}

/// Starts again with smaller answers if the server finds one too large.
async fn fetch(
    link: Link,
    node: NodeId,
    mut details: ReadRawModifiedDetails,
    wanted: usize,
) -> Result<Vec<DataValue>> {
    let _place = link.browsing.acquire().await;
    loop {
        let size = wanted.min(link.limits.history_values.get());
        details.num_values_per_node = size as u32;
        match fetch_pages(&link, &node, details.clone(), wanted).await {
            Err(_) if link.limits.history_values.get() < size => {}
            fetched => return fetched,
        }
    }
}

async fn fetch_pages(
    link: &Link,
    node: &NodeId,
    mut details: ReadRawModifiedDetails,
    wanted: usize,
) -> Result<Vec<DataValue>> {
    let size = details.num_values_per_node as usize;
    let (mut values, mut point, mut repeats) = (Vec::new(), ByteString::null(), 0);
    for _ in 0..MAX_CALLS {
        let result = ask(link, node, &details, point, false).await?;
        if result.status_code.is_bad() && result.status_code != StatusCode::BadNoData {
            link.limits.history_values.refused(size, result.status_code);
            return Err(status::error(result.status_code));
        }
        let page =
            match Reader::of(&result.history_data, ObjectId::HistoryData_Encoding_DefaultBinary) {
                Some(mut data) => {
                    data.list(Reader::data_value).ok_or_else(|| Fault::Unreadable.error(false))?
                }
                None => Vec::new(),
            };
        let (is_full, before) = (page.len() >= size, values.len());
        values.extend(page.into_iter().skip(std::mem::take(&mut repeats)));
        point = result.continuation_point;
        if values.len() >= wanted {
            if !point.is_null_or_empty() {
                let _ = ask(link, node, &details, point, true).await;
            }
            return Ok(values);
        }
        if point.is_null_or_empty() {
            // Some servers end a full answer without a continuation point, though there is more.
            let Some(last) = values.last().and_then(time_of).filter(|_| is_full) else {
                return Ok(values);
            };
            if values.len() == before {
                break;
            }
            repeats = values.iter().rev().take_while(|value| time_of(value) == Some(last)).count();
            details.start_time = ticks(last);
            if details.start_time == details.end_time {
                return Ok(values);
            }
        }
    }
    Err(ErrorKind::Failed.because("the server's history does not come to an end"))
}

async fn ask(
    link: &Link,
    node: &NodeId,
    details: &ReadRawModifiedDetails,
    continuation_point: ByteString,
    release_continuation_points: bool,
) -> Result<HistoryReadResult> {
    let request = HistoryReadRequest {
        history_read_details: ExtensionObject::new(details.clone()),
        timestamps_to_return: TimestampsToReturn::Source,
        release_continuation_points,
        nodes_to_read: Some(vec![HistoryReadValueId {
            node_id: node.clone(),
            continuation_point,
            ..Default::default()
        }]),
        ..Default::default()
    };
    let sizes = [(&link.limits.history_values, details.num_values_per_node as usize)];
    let answer = link.channel.attempt_within(&sizes, request, link.channel.timeout).await;
    let results = answer.map_err(|fault| fault.error(false))?.results;
    results.into_iter().flatten().next().ok_or_else(|| Fault::Unreadable.error(false))
}
