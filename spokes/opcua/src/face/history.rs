//! Raw history, where the provider has it. A continuation point is the provider's link to its next page.

use opcua::server::ContinuationPoint;
use opcua::server::node_manager::HistoryNode;
use opcua::types::{
    DateTime, HistoryData, PermissionType as May, ReadRawModifiedDetails, StatusCode,
    TimestampsToReturn,
};
use spokewise_core::{Body, Operation, Query, Request, Result};

use super::attributes::{cut, with_times};
use super::codes::refusal;
use super::{Space, Spot};
use crate::types::{stated_time, timestamp};

const LARGEST_PAGE: u32 = 10_000;

impl Space {
    pub(super) async fn history(
        &self,
        roles: &[String],
        details: &ReadRawModifiedDetails,
        times: TimestampsToReturn,
        asked: &mut HistoryNode,
    ) -> Result<()> {
        let spot = Spot::of(asked.node_id())?;
        self.require(roles, &spot.path, May::ReadHistory).await?;
        let shown = self.shown(&spot).await?;
        let variable = shown
            .node
            .variable
            .as_ref()
            .filter(|own| own.access.history && !details.is_read_modified);
        let variable =
            variable.ok_or_else(|| refusal(StatusCode::BadHistoryOperationUnsupported))?;
        let query = match asked.continuation_point() {
            Some(point) => point
                .get::<Query>()
                .cloned()
                .ok_or_else(|| refusal(StatusCode::BadContinuationPointInvalid))?,
            None => first_page(details)?,
        };
        let request =
            Request { query, ..self.request(Operation::Read, variable.value_path.clone()) };
        let Some(Body::History { readings, next }) = self.provider.call(request).await?.body else {
            return Err(refusal(StatusCode::BadHistoryOperationUnsupported));
        };
        let mut values = Vec::with_capacity(readings.len());
        for reading in &readings {
            let mut value = self.data_value(&spot, reading).await;
            cut(&mut value, asked.index_range())?;
            values.push(with_times(value, times));
        }
        let next = next.as_deref().map(Query::split).transpose()?;
        asked.set_next_continuation_point(
            next.map(|(_, query)| ContinuationPoint::new(Box::new(query))),
        );
        asked.set_status(if values.is_empty() { StatusCode::GoodNoData } else { StatusCode::Good });
        asked.set_result(HistoryData { data_values: Some(values) });
        Ok(())
    }
}

fn first_page(details: &ReadRawModifiedDetails) -> Result<Query> {
    let size = Some(details.num_values_per_node)
        .filter(|size| *size > 0)
        .map_or(LARGEST_PAGE, |size| size.min(LARGEST_PAGE));
    let query = Query::default().with("limit", size);
    Ok(match (stated_time(details.start_time), stated_time(details.end_time)) {
        (Some(from), Some(to)) => query.with("from", from).with("to", to),
        (Some(from), None) => query.with("from", from),
        // With only an end, the standard reads backwards from it.
        (None, Some(end)) => query.with("from", end).with("to", timestamp(DateTime::null())),
        (None, None) => return Err(refusal(StatusCode::BadInvalidTimestampArgument)),
    })
}
