//! Raw history, where the provider has it. A continuation point is the provider's link to its next page.

use opcua::types::{
    DateTime, ExtensionObject, HistoryData, HistoryReadRequest, HistoryReadResult,
    HistoryReadValueId, PermissionType as May, ReadRawModifiedDetails, StatusCode,
    TimestampsToReturn,
};
use parking_lot::Mutex;
use spokewise_core::{Body, Operation, Query, Request, Result};

use super::attributes::{cut, with_times};
use super::codes::{self, refusal};
use super::points::Points;
use super::{NodeAddress, Space, operations, standard};
use crate::types::{Range, stated_time, timestamp};

const MAX_PAGE_SIZE: usize = 10_000;
/// An estimate of the size of one value, for clients that accept only small messages.
const BYTES_OF_A_VALUE: usize = 64;

impl Space {
    pub(super) async fn history(
        &self,
        roles: &[String],
        points: &Mutex<Points>,
        request: HistoryReadRequest,
        room: usize,
    ) -> Result<Vec<HistoryReadResult>, StatusCode> {
        let (all, times) =
            (operations(request.nodes_to_read, standard::MAX_CALLS)?, request.timestamps_to_return);
        let is_release = request.release_continuation_points;
        if !is_release && matches!(times, TimestampsToReturn::Neither | TimestampsToReturn::Invalid)
        {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        }
        let details = request.history_read_details.inner_as::<ReadRawModifiedDetails>();
        let max = (room / all.len() / BYTES_OF_A_VALUE).clamp(1, MAX_PAGE_SIZE);
        let (mut results, mut made) = (Vec::new(), 0);
        for asked in &all {
            let (node, point) = (&asked.node_id, &asked.continuation_point);
            let result = async {
                let kept =
                    (!point.is_null_or_empty()).then(|| points.lock().take_history(point, node));
                let query = match (kept.transpose()?, details.filter(|raw| !raw.is_read_modified)) {
                    _ if is_release => return Ok(HistoryReadResult::default()),
                    (Some(query), _) => query,
                    (None, Some(raw)) => first_page(raw, max)?,
                    (None, None) => return Err(StatusCode::BadHistoryOperationUnsupported),
                };
                let (data, next) = self
                    .history_page(roles, asked, query, times)
                    .await
                    .map_err(|error| codes::of(&error))?;
                let point =
                    next.map(|next| points.lock().keep_history(node.clone(), next, &mut made));
                let is_empty = data.data_values.as_ref().is_none_or(Vec::is_empty);
                Ok(HistoryReadResult {
                    status_code: if is_empty { StatusCode::GoodNoData } else { StatusCode::Good },
                    continuation_point: point.transpose()?.unwrap_or_default(),
                    history_data: ExtensionObject::new(data),
                })
            };
            results.push(result.await.unwrap_or_else(|status_code| HistoryReadResult {
                status_code,
                ..Default::default()
            }));
        }
        Ok(results)
    }

    async fn history_page(
        &self,
        roles: &[String],
        asked: &HistoryReadValueId,
        query: Query,
        times: TimestampsToReturn,
    ) -> Result<(HistoryData, Option<Query>)> {
        let unsupported = || refusal(StatusCode::BadHistoryOperationUnsupported);
        let address = NodeAddress::of(&asked.node_id)
            .map_err(|error| if asked.node_id.namespace == 0 { unsupported() } else { error })?;
        Range::from_wire(&asked.index_range)?;
        self.require(roles, &address.path, May::ReadHistory).await?;
        let served = self.served(&address).await?;
        let variable = served.node.variable.as_ref().filter(|variable| variable.access.history);
        let path = variable.ok_or_else(unsupported)?.value_path.clone();
        let request = Request { query, ..self.request(Operation::Read, path) };
        let Some(Body::History { readings, next }) = self.provider.call(request).await?.body else {
            return Err(unsupported());
        };
        let mut values = Vec::with_capacity(readings.len());
        for reading in &readings {
            let (mut value, _) = self.data_value(&address, reading).await;
            if let Err(error) = cut(&mut value, &asked.index_range) {
                value.status = Some(codes::of(&error));
            }
            values.push(with_times(value, times));
        }
        let next = next.as_deref().map(Query::split).transpose()?;
        Ok((HistoryData { data_values: Some(values) }, next.map(|(_, query)| query)))
    }
}

fn first_page(details: &ReadRawModifiedDetails, max: usize) -> Result<Query, StatusCode> {
    let size = Some(details.num_values_per_node as usize).filter(|size| *size > 0);
    let query = Query::default().with("limit", size.map_or(max, |size| size.min(max)));
    Ok(match (stated_time(details.start_time), stated_time(details.end_time)) {
        (Some(from), Some(to)) => query.with("from", from).with("to", to),
        (Some(from), None) => query.with("from", from),
        // With only an end, the standard reads backwards from it.
        (None, Some(end)) => query.with("from", end).with("to", timestamp(DateTime::null())),
        (None, None) => return Err(StatusCode::BadInvalidTimestampArgument),
    })
}
