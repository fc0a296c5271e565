//! CreateMonitoredItems and ModifyMonitoredItems, which have to ask the provider.

use std::sync::Arc;
use std::time::Duration;

use opcua::types::{PermissionType as May, *};
use spokewise_core::Result;
use spokewise_core::join::join_all;
use tokio::time::Instant;

use super::filter::{ChangeFilter, Deadband, span};
use super::item::{Filter, Item, Parameters, Source};
use super::sample::Sample;
use super::streams::Stream;
use super::subscription::milliseconds;
use super::{Subscriptions, events};
use crate::face::access::Owner;
use crate::face::attributes::check_read;
use crate::face::codes::{self, refusal};
use crate::face::standard::{
    MAX_ITEMS, MAX_ITEMS_IN_SUBSCRIPTION, MAX_OPERATIONS, MAX_QUEUE_SIZE, ServerObject,
};
use crate::face::{NodeAddress, operations};

const DEFAULT_EVENT_QUEUE: usize = 100;

/// What an item will watch, once it is added to its subscription.
enum Watched {
    Stream(Arc<Stream>),
    Fixed(Arc<Sample>),
    Events,
}

/// What a request says for all of its items.
#[derive(Clone, Copy)]
struct Common<'a> {
    roles: &'a [String],
    publishing: Duration,
    times: TimestampsToReturn,
}

impl Subscriptions {
    fn common<'a>(
        &self,
        session: u32,
        subscription: u32,
        roles: &'a [String],
        times: TimestampsToReturn,
    ) -> Result<Common<'a>, StatusCode> {
        if times == TimestampsToReturn::Invalid {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        }
        Ok(Common {
            roles,
            times,
            publishing: self.table.lock().get(session, subscription)?.terms.interval,
        })
    }

    pub async fn create_items(
        self: &Arc<Self>,
        session: u32,
        roles: &[String],
        request: CreateMonitoredItemsRequest,
    ) -> Result<Vec<MonitoredItemCreateResult>, StatusCode> {
        let id = request.subscription_id;
        let common = self.common(session, id, roles, request.timestamps_to_return)?;
        let all = operations(request.items_to_create, MAX_OPERATIONS)?;
        let owner = self.table.lock().get(session, id)?.owner.clone();
        let prepared = join_all(all.iter().map(|one| async {
            let (asked, mut filter_result) = (&one.item_to_monitor, ExtensionObject::null());
            let prepared = async {
                let watched = self.watch(roles, asked).await?;
                Ok((
                    watched,
                    self.revise(common, asked, &one.requested_parameters, &mut filter_result)
                        .await?,
                ))
            };
            (prepared.await.map_err(|error| codes::of(&error)), filter_result)
        }));
        let prepared = prepared.await;
        let (mut table, now) = (self.table.lock(), Instant::now());
        // The session may have got another user meanwhile, with fewer rights.
        if table.get(session, id)?.owner != owner {
            return Err(StatusCode::BadUserAccessDenied);
        }
        let mut room =
            MAX_ITEMS.saturating_sub(table.subscriptions.values().map(|one| one.items.len()).sum());
        room =
            room.min(MAX_ITEMS_IN_SUBSCRIPTION.saturating_sub(table.get(session, id)?.items.len()));
        let mut place = |one: MonitoredItemCreateRequest,
                         (watched, parameters): (Watched, Parameters)| {
            room = room.checked_sub(1).ok_or(StatusCode::BadTooManyMonitoredItems)?;
            let monitored_item_id = table.new_id();
            let source = match watched {
                Watched::Stream(stream) => Source::Stream(stream.attach(id, monitored_item_id)),
                Watched::Fixed(sample) => Source::Fixed(sample),
                Watched::Events => Source::Events,
            };
            let (revised_sampling_interval, revised_queue_size) = revised(&parameters);
            let item = Item::new(one.item_to_monitor, source, parameters);
            table.get(session, id)?.add(monitored_item_id, item, one.monitoring_mode, now);
            Ok(MonitoredItemCreateResult {
                monitored_item_id,
                revised_sampling_interval,
                revised_queue_size,
                ..Default::default()
            })
        };
        let results = all.into_iter().zip(prepared).map(|(one, (prepared, filter_result))| {
            let failed =
                |status_code| MonitoredItemCreateResult { status_code, ..Default::default() };
            let result = prepared.and_then(|prepared| place(one, prepared)).unwrap_or_else(failed);
            MonitoredItemCreateResult { filter_result, ..result }
        });
        Ok(results.collect())
    }

    pub async fn modify_items(
        self: &Arc<Self>,
        session: u32,
        roles: &[String],
        request: ModifyMonitoredItemsRequest,
    ) -> Result<Vec<MonitoredItemModifyResult>, StatusCode> {
        let id = request.subscription_id;
        let common = self.common(session, id, roles, request.timestamps_to_return)?;
        let all = operations(request.items_to_modify, MAX_OPERATIONS)?;
        let results = all.iter().map(|one| async move {
            let mut result = MonitoredItemModifyResult::default();
            let modified = async {
                let asked = self
                    .table
                    .lock()
                    .get(session, id)?
                    .items
                    .get(&one.monitored_item_id)
                    .map(|item| item.asked.clone());
                let asked = asked.ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
                let parameters = self.revise(
                    common,
                    &asked,
                    &one.requested_parameters,
                    &mut result.filter_result,
                );
                let parameters = parameters.await.map_err(|error| codes::of(&error))?;
                (result.revised_sampling_interval, result.revised_queue_size) =
                    revised(&parameters);
                Ok(self.table.lock().get(session, id)?.change(one.monitored_item_id, |item| {
                    item.parameters = parameters;
                    item.trim();
                    false
                }))
            };
            let status_code = modified.await.unwrap_or_else(|code| code);
            MonitoredItemModifyResult { status_code, ..result }
        });
        Ok(join_all(results).await)
    }

    /// Fails if the provider is down, and it is therefore unknown what the new user may read.
    pub async fn can_change_user(
        self: &Arc<Self>,
        session: u32,
        roles: &[String],
    ) -> Result<(), StatusCode> {
        let all = self.table.lock().items_of(session);
        for (_, _, asked) in all {
            match self.watch(roles, &asked).await {
                Err(error) if error.kind.is_outage() => return Err(codes::of(&error)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives the session another user, who gets no more changes of what they may not read.
    pub async fn change_user(self: &Arc<Self>, session: u32, owner: Owner, roles: &[String]) {
        let all = {
            let mut table = self.table.lock();
            let held = table.subscriptions.values_mut().filter(|one| one.session == Some(session));
            held.for_each(|subscription| subscription.owner = owner.clone());
            table.items_of(session)
        };
        for (id, item_id, asked) in all {
            let source = match self.watch(roles, &asked).await {
                Ok(Watched::Stream(stream)) => Source::Stream(stream.attach(id, item_id)),
                Ok(Watched::Fixed(sample)) => Source::Fixed(sample),
                Ok(Watched::Events) => continue,
                Err(error) => Source::Fixed(Sample::bad(codes::of(&error))),
            };
            if let Ok(subscription) = self.table.lock().get(session, id) {
                subscription.change(item_id, |item| {
                    let goes_on =
                        matches!((&item.source, &source), (Source::Stream(_), Source::Stream(_)));
                    item.source = source;
                    if !goes_on {
                        item.restart(Instant::now());
                    }
                    false
                });
            }
        }
    }

    async fn watch(self: &Arc<Self>, roles: &[String], asked: &ReadValueId) -> Result<Watched> {
        let (id, attribute) = (&asked.node_id, check_read(asked)?);
        if attribute == AttributeId::Value {
            if let Some(address) = NodeAddress::of(id).ok().filter(|_| id.namespace != 0) {
                let needed = if address.part.is_none() { May::Read } else { May::Browse };
                self.space.require(roles, &address.path, needed).await?;
                return self.stream(id).await.map(Watched::Stream);
            }
            if ServerObject::is_clock(id) {
                return self.stream(id).await.map(Watched::Stream);
            }
        }
        let whole = ReadValueId { index_range: NumericRange::None, ..asked.clone() };
        let read = self.space.read(&self.about, roles, &whole, Duration::ZERO).await?;
        match attribute {
            AttributeId::EventNotifier if *id == ObjectId::Server => Ok(Watched::Events),
            AttributeId::EventNotifier => Err(refusal(StatusCode::BadNotReadable)),
            _ => Ok(Watched::Fixed(Sample::new(read))),
        }
    }

    async fn revise(
        self: &Arc<Self>,
        common: Common<'_>,
        asked: &ReadValueId,
        requested: &MonitoringParameters,
        filter_result: &mut ExtensionObject,
    ) -> Result<Parameters> {
        let (filter, is_for_events) =
            (&requested.filter, asked.attribute_id == AttributeId::EventNotifier as u32);
        let filter = match (filter.inner_as::<DataChangeFilter>(), filter.inner_as::<EventFilter>())
        {
            (_, Some(filter)) if is_for_events => Filter::Events(Box::new(
                events::parse(filter.clone(), filter_result).map_err(refusal)?,
            )),
            (Some(filter), _) if asked.attribute_id == AttributeId::Value as u32 => {
                let deadband = self.deadband(common.roles, &asked.node_id, filter).await?;
                Filter::Changes(ChangeFilter { trigger: filter.trigger, deadband })
            }
            (None, None) if !filter.is_null() => {
                return Err(refusal(StatusCode::BadMonitoredItemFilterUnsupported));
            }
            (None, None) if is_for_events => {
                return Err(refusal(StatusCode::BadMonitoredItemFilterInvalid));
            }
            (None, None) => Filter::Changes(ChangeFilter::default()),
            _ => return Err(refusal(StatusCode::BadFilterNotAllowed)),
        };
        Ok(Parameters {
            client_handle: requested.client_handle,
            interval: match requested.sampling_interval {
                _ if is_for_events => Duration::ZERO,
                asked if asked < 0.0 => common.publishing,
                asked => milliseconds(asked),
            },
            filter,
            queue_size: match requested.queue_size as usize {
                0 | 1 if is_for_events => DEFAULT_EVENT_QUEUE,
                asked => asked.clamp(1, MAX_QUEUE_SIZE),
            },
            discards_oldest: requested.discard_oldest,
            times: common.times,
        })
    }

    async fn deadband(
        self: &Arc<Self>,
        roles: &[String],
        id: &NodeId,
        filter: &DataChangeFilter,
    ) -> Result<Deadband> {
        const ABSOLUTE: u32 = DeadbandType::Absolute as u32;
        const PERCENT: u32 = DeadbandType::Percent as u32;
        let (size, invalid) =
            (filter.deadband_value, || refusal(StatusCode::BadDeadbandFilterInvalid));
        match filter.deadband_type {
            0 => return Ok(Deadband::None),
            ABSOLUTE if size >= 0.0 => {}
            PERCENT if (0.0..=100.0).contains(&size) => {}
            _ => return Err(invalid()),
        }
        let address = NodeAddress::of(id).map_err(|_| refusal(StatusCode::BadFilterNotAllowed))?;
        // While the provider is down, the type is unknown. A value that is not numeric passes any
        // deadband.
        match self.space.holds_numbers(&address).await {
            Ok(false) => return Err(refusal(StatusCode::BadFilterNotAllowed)),
            Err(error) if !error.kind.is_outage() => return Err(error),
            _ if filter.deadband_type == ABSOLUTE => return Ok(Deadband::Absolute(size)),
            _ => {}
        }
        let served = self.space.served(&address).await?;
        let is_range = |one: &&ReferenceDescription| {
            one.is_forward && one.browse_name.name.as_ref() == "EURange"
        };
        let property =
            &served.references.iter().find(is_range).ok_or_else(invalid)?.node_id.node_id;
        self.space.require(roles, &NodeAddress::of(property)?.path, May::Read).await?;
        let range = self.stream(property).await?;
        let latest = range.latest();
        if latest.value.status().is_good() && span(&latest.value).is_none() {
            return Err(invalid());
        }
        Ok(Deadband::Percent(size, range))
    }
}

/// Returns the sampling interval in milliseconds, and the size of the queue.
fn revised(parameters: &Parameters) -> (f64, u32) {
    (parameters.interval.as_micros() as f64 / 1000.0, parameters.queue_size as u32)
}
