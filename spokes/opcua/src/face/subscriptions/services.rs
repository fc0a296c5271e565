//! The services on subscriptions that need nothing from the provider, and so answer at once.

use opcua::core::{RequestMessage as Request, ResponseMessage};
use opcua::types::*;
use tokio::time::Instant;

use super::Subscriptions;
use super::subscription::SubscriptionParameters;
use super::table::Table;
use crate::face::access::Owner;
use crate::face::operations;
use crate::face::responder::Responder;
use crate::face::standard::MAX_OPERATIONS;

type Answer = Result<ResponseMessage, StatusCode>;

/// One request of one session.
struct Call<'a> {
    table: &'a mut Table,
    session: u32,
    response_header: ResponseHeader,
}

impl Subscriptions {
    /// Answers the request, or returns it if it is for another service.
    pub fn handle(
        &self,
        session: u32,
        owner: Owner,
        request: Request,
        responder: Responder,
    ) -> Option<(Request, Responder)> {
        let table = &mut *self.table.lock();
        let call = Call { table, session, response_header: responder.header() };
        let answer = match request {
            Request::Publish(request) => {
                table.publish(session, *request, responder);
                return None;
            }
            Request::CreateSubscription(request) => call.create(owner, &request),
            Request::ModifySubscription(request) => call.modify(&request),
            Request::SetPublishingMode(request) => call.set_publishing(*request),
            Request::TransferSubscriptions(request) => call.transfer(&owner, *request),
            Request::DeleteSubscriptions(request) => call.delete(*request),
            Request::Republish(request) => call.republish(&request),
            Request::SetMonitoringMode(request) => call.set_monitoring(*request),
            Request::SetTriggering(request) => call.set_triggering(*request),
            Request::DeleteMonitoredItems(request) => call.delete_items(*request),
            Request::Cancel(request) => call.cancel(&request),
            other => return Some((other, responder)),
        };
        responder.send(answer);
        self.rescheduled.notify_one();
        None
    }

    /// Runs the Server object's methods about subscriptions. Returns `None` for any other method.
    pub fn call(
        &self,
        session: u32,
        call: &CallMethodRequest,
    ) -> Option<Result<Vec<Variant>, StatusCode>> {
        let resends = call.method_id == NodeId::from(MethodId::Server_ResendData);
        if !resends && call.method_id != NodeId::from(MethodId::Server_GetMonitoredItems) {
            return None;
        }
        let id = match call.input_arguments.as_deref().unwrap_or_default() {
            _ if call.object_id != ObjectId::Server => Err(StatusCode::BadMethodInvalid),
            [] => Err(StatusCode::BadArgumentsMissing),
            [Variant::UInt32(id)] => Ok(*id),
            [_] => Err(StatusCode::BadInvalidArgument),
            _ => Err(StatusCode::BadTooManyArguments),
        };
        let mut table = self.table.lock();
        Some(id.and_then(|id| table.get(session, id)).map(|subscription| {
            if resends {
                subscription.resend();
                return Vec::new();
            }
            let items = subscription.items.iter();
            let (ours, theirs): (Vec<_>, Vec<_>) =
                items.map(|(id, item)| (*id, item.parameters.client_handle)).unzip();
            vec![ours.into(), theirs.into()]
        }))
    }
}

fn code<T>(outcome: Result<T, StatusCode>) -> StatusCode {
    outcome.err().unwrap_or(StatusCode::Good)
}

impl Call<'_> {
    fn create(self, owner: Owner, request: &CreateSubscriptionRequest) -> Answer {
        let terms = SubscriptionParameters::revise(
            request.requested_publishing_interval,
            request.requested_max_keep_alive_count,
            request.requested_lifetime_count,
            request.max_notifications_per_publish,
            request.priority,
        );
        Ok(CreateSubscriptionResponse {
            response_header: self.response_header,
            subscription_id: self.table.create(
                self.session,
                owner,
                terms,
                request.publishing_enabled,
            )?,
            revised_publishing_interval: terms.interval.as_micros() as f64 / 1000.0,
            revised_lifetime_count: terms.lifetime,
            revised_max_keep_alive_count: terms.keep_alive,
        }
        .into())
    }

    fn modify(self, request: &ModifySubscriptionRequest) -> Answer {
        let terms = SubscriptionParameters::revise(
            request.requested_publishing_interval,
            request.requested_max_keep_alive_count,
            request.requested_lifetime_count,
            request.max_notifications_per_publish,
            request.priority,
        );
        self.table.get(self.session, request.subscription_id)?.modify(terms, Instant::now());
        Ok(ModifySubscriptionResponse {
            response_header: self.response_header,
            revised_publishing_interval: terms.interval.as_micros() as f64 / 1000.0,
            revised_lifetime_count: terms.lifetime,
            revised_max_keep_alive_count: terms.keep_alive,
        }
        .into())
    }

    fn set_publishing(self, request: SetPublishingModeRequest) -> Answer {
        let Self { table, session, response_header } = self;
        let set = |id| {
            code(table.get(session, id).map(|one| one.is_enabled = request.publishing_enabled))
        };
        let results = Some(
            operations(request.subscription_ids, MAX_OPERATIONS)?.into_iter().map(set).collect(),
        );
        Ok(SetPublishingModeResponse { response_header, results, diagnostic_infos: None }.into())
    }

    fn transfer(self, owner: &Owner, request: TransferSubscriptionsRequest) -> Answer {
        let Self { table, session, response_header } = self;
        let transfer = |id| {
            let available = table.transfer(session, owner, id, request.send_initial_values);
            TransferResult {
                available_sequence_numbers: available.clone().ok(),
                status_code: code(available),
            }
        };
        let ids = operations(request.subscription_ids, MAX_OPERATIONS)?;
        let results = Some(ids.into_iter().map(transfer).collect());
        Ok(TransferSubscriptionsResponse { response_header, results, diagnostic_infos: None }
            .into())
    }

    fn delete(self, request: DeleteSubscriptionsRequest) -> Answer {
        let Self { table, session, response_header } = self;
        let ids = operations(request.subscription_ids, MAX_OPERATIONS)?;
        let results = Some(ids.into_iter().map(|id| code(table.delete(session, id))).collect());
        Ok(DeleteSubscriptionsResponse { response_header, results, diagnostic_infos: None }.into())
    }

    fn republish(self, request: &RepublishRequest) -> Answer {
        let subscription = self.table.get(self.session, request.subscription_id)?;
        let notification_message = subscription.republish(request.retransmit_sequence_number)?;
        Ok(RepublishResponse { response_header: self.response_header, notification_message }.into())
    }

    fn set_monitoring(self, request: SetMonitoringModeRequest) -> Answer {
        let Self { table, session, response_header } = self;
        let (subscription, now) = (table.get(session, request.subscription_id)?, Instant::now());
        let ids = operations(request.monitored_item_ids, MAX_OPERATIONS)?.into_iter();
        let results =
            Some(ids.map(|id| subscription.set_mode(id, request.monitoring_mode, now)).collect());
        Ok(SetMonitoringModeResponse { response_header, results, diagnostic_infos: None }.into())
    }

    fn set_triggering(self, request: SetTriggeringRequest) -> Answer {
        let items = &mut self.table.get(self.session, request.subscription_id)?.items;
        let (added, removed) =
            (request.links_to_add.unwrap_or_default(), request.links_to_remove.unwrap_or_default());
        operations(Some([&added[..], &removed].concat()), MAX_OPERATIONS)?;
        let unknown = StatusCode::BadMonitoredItemIdInvalid;
        let mut links = items.get(&request.triggering_item_id).ok_or(unknown)?.triggers.clone();
        links.retain(|id| items.contains_key(id));
        let verdict = |is_done| if is_done { StatusCode::Good } else { unknown };
        let remove_results = Some(removed.iter().map(|id| verdict(links.remove(id))).collect());
        let add_results = Some(added.iter().map(|id| verdict(items.contains_key(id))).collect());
        links.extend(added.iter().filter(|id| items.contains_key(id)));
        items.entry(request.triggering_item_id).and_modify(|item| item.triggers = links);
        let response_header = self.response_header;
        Ok(SetTriggeringResponse {
            response_header,
            add_results,
            remove_results,
            ..Default::default()
        }
        .into())
    }

    fn delete_items(self, request: DeleteMonitoredItemsRequest) -> Answer {
        let Self { table, session, response_header } = self;
        let subscription = table.get(session, request.subscription_id)?;
        let ids = operations(request.monitored_item_ids, MAX_OPERATIONS)?;
        let results = Some(ids.into_iter().map(|id| subscription.remove(id)).collect());
        Ok(DeleteMonitoredItemsResponse { response_header, results, diagnostic_infos: None }.into())
    }

    /// Only a Publish can be cancelled. Any other request may be at the device already.
    fn cancel(self, request: &CancelRequest) -> Answer {
        let (code, meant) = (StatusCode::BadRequestCancelledByClient, request.request_handle);
        let cancel_count = self.table.refuse_waiting(self.session, code, |handle| handle == meant);
        Ok(CancelResponse { response_header: self.response_header, cancel_count }.into())
    }
}
