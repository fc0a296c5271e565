//! The services that the hub calls, each request paired with its response.

use opcua::types::*;

use crate::wire::Reader;

pub trait Service: BinaryEncodable + MessageInfo {
    type Response: MessageInfo;
    const NAME: &'static str;
    /// Whether it changes something that a user would mind being changed twice.
    const CHANGES: bool;

    fn header(&mut self) -> &mut RequestHeader;
    fn response(reader: &mut Reader) -> Option<Self::Response>;
}

/// A response that lists names or values is read entry by entry, with the function after `by`.
macro_rules! services {
    ($($changes:literal $name:ident: $request:ident -> $response:ident $(by $entry:expr)?,)*) => {$(
        impl Service for $request {
            type Response = $response;
            const NAME: &'static str = stringify!($name);
            const CHANGES: bool = $changes;

            fn header(&mut self) -> &mut RequestHeader {
                &mut self.request_header
            }

            fn response(reader: &mut Reader) -> Option<$response> {
                services!(@read reader $response $($entry)?)
            }
        }
    )*};
    (@read $reader:ident $response:ident) => { $reader.next() };
    (@read $reader:ident $response:ident $entry:expr) => {
        Some($response {
            response_header: $reader.next()?,
            results: Some($reader.list($entry)?),
            diagnostic_infos: None,
        })
    };
}

services! {
    false FindServers: FindServersRequest -> FindServersResponse,
    false GetEndpoints: GetEndpointsRequest -> GetEndpointsResponse,
    false CreateSession: CreateSessionRequest -> CreateSessionResponse,
    false ActivateSession: ActivateSessionRequest -> ActivateSessionResponse,
    false CloseSession: CloseSessionRequest -> CloseSessionResponse,
    false Read: ReadRequest -> ReadResponse by Reader::data_value,
    false HistoryRead: HistoryReadRequest -> HistoryReadResponse,
    false Browse: BrowseRequest -> BrowseResponse by Reader::browse_result,
    false BrowseNext: BrowseNextRequest -> BrowseNextResponse by Reader::browse_result,
    false TranslateBrowsePathsToNodeIds: TranslateBrowsePathsToNodeIdsRequest -> TranslateBrowsePathsToNodeIdsResponse,
    false CreateSubscription: CreateSubscriptionRequest -> CreateSubscriptionResponse,
    false ModifySubscription: ModifySubscriptionRequest -> ModifySubscriptionResponse,
    false TransferSubscriptions: TransferSubscriptionsRequest -> TransferSubscriptionsResponse,
    false DeleteSubscriptions: DeleteSubscriptionsRequest -> DeleteSubscriptionsResponse,
    false CreateMonitoredItems: CreateMonitoredItemsRequest -> CreateMonitoredItemsResponse,
    false DeleteMonitoredItems: DeleteMonitoredItemsRequest -> DeleteMonitoredItemsResponse,
    false Publish: PublishRequest -> PublishResponse,
    false Republish: RepublishRequest -> RepublishResponse,
    true Write: WriteRequest -> WriteResponse,
    true Call: CallRequest -> CallResponse by call_result,
    true AddNodes: AddNodesRequest -> AddNodesResponse,
    true DeleteNodes: DeleteNodesRequest -> DeleteNodesResponse,
    true AddReferences: AddReferencesRequest -> AddReferencesResponse,
    true DeleteReferences: DeleteReferencesRequest -> DeleteReferencesResponse,
}

fn call_result(reader: &mut Reader) -> Option<CallMethodResult> {
    Some(CallMethodResult {
        status_code: reader.next()?,
        input_argument_results: reader.next()?,
        input_argument_diagnostic_infos: reader.next()?,
        output_arguments: Some(reader.list(Reader::variant)?),
    })
}
