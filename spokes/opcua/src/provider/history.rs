//! Raw history, paged by time, so that no continuation point is held between requests and a link
//! to the next page never expires.

use std::sync::Arc;

use opcua::types::{
    ByteString, DataValue, DateTime, ExtensionObject, HistoryData, HistoryReadRequest,
    HistoryReadResult, HistoryReadValueId, NodeId, ReadRawModifiedDetails, TimestampsToReturn,
};
use spokewise_core::{Body, Error, ErrorKind, Request, Response, Result, Timestamp};

use super::address::Place;
use super::browse::page_size;
use crate::client::{Fault, Link};
use crate::status;
use crate::types::{stated_time, ticks, timestamp};

const MOST_SKIPPED: usize = 100_000;
const MOST_CALLS: usize = 10_000;

pub async fn read(link: &Arc<Link>, place: &Place, request: &Request) -> Result<Response> {
    let query = &request.query;
    query.expect_only(&["from", "to", "limit", "skip"])?;
    let time = |key| {
        query.get(key).map(str::parse::<Timestamp>).transpose().map_err(|error| error.at(key))
    };
    let (from, to) = match (time("from")?, time("to")?) {
        (None, None) => return Err(Error::invalid("history needs from, to or both")),
        (from, to) => {
            // Not "now": the server's clock may be ahead, and an end before the start reads backwards.
            let never = timestamp(DateTime::ymd(9999, 1, 1));
            (from.unwrap_or(timestamp(DateTime::null())), to.unwrap_or(never))
        }
    };
    let size = page_size(query)?;
    let skip = query
        .get("skip")
        .map_or(Some(0), |skip| skip.parse().ok())
        .filter(|skip| *skip <= MOST_SKIPPED);
    let skip =
        skip.ok_or_else(|| Error::invalid("skip: use the link that a page gives as \"next\""))?;
    // The start of 1601 means "no bound" to a server, and some round to it.
    let bound = |time| ticks(time).max(DateTime::ymd(1601, 1, 2));
    // One value more than the page shows whether there is a next page, and where it starts.
    let details = ReadRawModifiedDetails {
        start_time: bound(from),
        end_time: bound(to),
        num_values_per_node: (skip + size + 1) as u32,
        ..Default::default()
    };
    // A task of its own, so that its continuation point is released even if the caller gives up.
    let fetching = link.runtime.spawn(fetch(link.clone(), place.node.clone(), details));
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
    let mut readings = Vec::with_capacity(values.len());
    for mut value in values.into_iter().skip(skip) {
        place.cut(&mut value)?;
        readings.push(link.reading(value, Some(&place.node)).await?);
    }
    Ok(Body::History { readings, next: next.transpose()? }.into())
}

fn time_of(value: &DataValue) -> Option<Timestamp> {
    [value.source_timestamp, value.server_timestamp].into_iter().flatten().find_map(stated_time)
}

async fn fetch(
    link: Arc<Link>,
    node: NodeId,
    details: ReadRawModifiedDetails,
) -> Result<Vec<DataValue>> {
    let ask = async |continuation_point: ByteString,
                     release_continuation_points: bool|
           -> Result<HistoryReadResult> {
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
        let result = link.channel.call(request).await?.results.into_iter().flatten().next();
        result.ok_or_else(|| Fault::Unreadable.error(false))
    };
    let _place = link.browsing.acquire().await;
    let (mut values, mut point) = (Vec::new(), ByteString::null());
    for _ in 0..MOST_CALLS {
        let result = ask(point, false).await?;
        if result.status_code.is_bad() && result.status_code != opcua::types::StatusCode::BadNoData
        {
            return Err(status::error(result.status_code));
        }
        let data = result.history_data.into_inner_as::<HistoryData>();
        values.extend(data.and_then(|data| data.data_values).unwrap_or_default());
        point = result.continuation_point;
        if point.is_null_or_empty() {
            return Ok(values);
        }
        if values.len() >= details.num_values_per_node as usize {
            let _ = ask(point, true).await;
            return Ok(values);
        }
    }
    Err(ErrorKind::Failed.because("the server's history does not come to an end"))
}
