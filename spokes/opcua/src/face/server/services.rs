//! Routes each request to its service. Each operation of a request has its own status.

use std::sync::Arc;
use std::time::Duration;

use opcua::core::{RequestMessage as Request, ResponseMessage};
use opcua::types::{PermissionType as May, *};
use spokewise_core::join::join_all;
use spokewise_core::{Path, Reshaped};

use super::connection::Channel;
use super::{Server, Session};
use crate::face::access::Identity;
use crate::face::attributes::with_times;
use crate::face::manage::Edge;
use crate::face::order::QueuePosition;
use crate::face::responder::Responder;
use crate::face::standard::{MAX_BROWSES, MAX_CALLS, MAX_OPERATIONS, MAX_SEQUENTIAL_OPERATIONS};
use crate::face::{NodeAddress, codes, model_changes, operations};

/// A response with one result for each operation.
macro_rules! results {
    ($response:ident, $header:expr, $results:expr) => {
        $response { response_header: $header, results: Some($results), diagnostic_infos: None }
            .into()
    };
}

/// One request of an activated session.
struct Call<'a> {
    server: &'a Server,
    session: &'a Session,
    roles: &'a [String],
    header: ResponseHeader,
    room: usize,
}

impl Server {
    pub(super) fn handle(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        request: Request,
        responder: Responder,
    ) {
        let response_header = responder.header();
        match request {
            Request::GetEndpoints(request) => {
                let endpoints = Some(self.endpoints(&request.profile_uris));
                responder.send(Ok(GetEndpointsResponse { response_header, endpoints }));
            }
            Request::FindServers(request) => {
                let servers = Some(self.find_servers(&request));
                responder.send(Ok(FindServersResponse { response_header, servers }));
            }
            Request::CreateSession(request) => {
                let (server, channel) = (self.clone(), channel.clone());
                self.spawn(async move {
                    responder.send(server.create_session(&channel, &request).await)
                });
            }
            Request::ActivateSession(request) => {
                let (server, channel) = (self.clone(), channel.clone());
                self.spawn(async move {
                    responder.send(server.activate_session(&channel, &request).await)
                });
            }
            Request::CloseSession(request) => responder.send(self.close_session(channel, &request)),
            Request::FindServersOnNetwork(_)
            | Request::RegisterServer(_)
            | Request::RegisterServer2(_) => {
                responder.refuse(StatusCode::BadServiceUnsupported);
            }
            request => match self.session_of(channel, request.request_header()) {
                Ok((session, user)) => self.handle_in(session, user, request, responder),
                Err(code) => responder.refuse(code),
            },
        }
    }

    fn handle_in(
        self: &Arc<Self>,
        session: Arc<Session>,
        user: Identity,
        request: Request,
        mut responder: Responder,
    ) {
        responder.room = responder.room.min(session.room).min(4 * self.about.max_message_size());
        let unhandled =
            self.subscriptions.handle(session.id, session.owner(user), request, responder);
        let Some((request, responder)) = unhandled else { return };
        let place = QueuePosition::take(&self.arrivals, session.id, &request);
        let server = self.clone();
        self.spawn(async move {
            let (header, room, roles) =
                (responder.header(), responder.room, server.space.access.roles(user));
            let call = Call { server: &server, session: &session, roles, header, room };
            responder.send(Box::pin(call.answer(request, place)).await);
        });
    }
}

impl Call<'_> {
    async fn answer(
        self,
        request: Request,
        place: QueuePosition,
    ) -> Result<ResponseMessage, StatusCode> {
        let Self { server, session, roles, room, .. } = self;
        let (space, header) = (&server.space, self.header.clone());
        Ok(match request {
            Request::Read(request) => results!(ReadResponse, header, self.read(*request).await?),
            Request::Write(request) => {
                results!(WriteResponse, header, self.write(*request, place).await?)
            }
            Request::Browse(request) => {
                results!(
                    BrowseResponse,
                    header,
                    space.browse(roles, &session.points, *request, room).await?
                )
            }
            Request::BrowseNext(request) => {
                let points = operations(request.continuation_points, MAX_BROWSES)?;
                let release = request.release_continuation_points;
                results!(
                    BrowseNextResponse,
                    header,
                    session.points.lock().browse_next(points, release, room)
                )
            }
            Request::TranslateBrowsePathsToNodeIds(request) => {
                let paths = operations(request.browse_paths, MAX_OPERATIONS)?;
                let found = join_all(paths.iter().map(|path| space.translate(roles, path))).await;
                results!(TranslateBrowsePathsToNodeIdsResponse, header, found)
            }
            Request::RegisterNodes(request) => {
                let registered_node_ids =
                    Some(operations(request.nodes_to_register, MAX_OPERATIONS)?);
                RegisterNodesResponse { response_header: header, registered_node_ids }.into()
            }
            Request::UnregisterNodes(request) => {
                operations(request.nodes_to_unregister, MAX_OPERATIONS)?;
                UnregisterNodesResponse { response_header: header }.into()
            }
            Request::HistoryRead(request) => {
                results!(
                    HistoryReadResponse,
                    header,
                    space.history(roles, &session.points, *request, room).await?
                )
            }
            Request::Call(request) => {
                results!(CallResponse, header, self.call(*request, place).await?)
            }
            Request::CreateMonitoredItems(request) => {
                let created =
                    server.subscriptions.create_items(session.id, roles, *request).await?;
                results!(CreateMonitoredItemsResponse, header, created)
            }
            Request::ModifyMonitoredItems(request) => {
                let modified =
                    server.subscriptions.modify_items(session.id, roles, *request).await?;
                results!(ModifyMonitoredItemsResponse, header, modified)
            }
            request => return self.manage(request).await,
        })
    }

    async fn read(&self, request: ReadRequest) -> Result<Vec<DataValue>, StatusCode> {
        let all = operations(request.nodes_to_read, MAX_OPERATIONS)?;
        if request.max_age < 0.0 || request.max_age.is_nan() {
            return Err(StatusCode::BadMaxAgeInvalid);
        }
        if request.timestamps_to_return == TimestampsToReturn::Invalid {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        }
        let (space, max_age) = (&self.server.space, Duration::from_millis(request.max_age as u64));
        let reads = all.iter().map(|asked| async move {
            match space.read(&self.server.about, self.roles, asked, max_age).await {
                Ok(read) => with_times(read, request.timestamps_to_return),
                Err(error) => DataValue { status: Some(codes::of(&error)), ..DataValue::null() },
            }
        });
        Ok(join_all(reads).await)
    }

    async fn write(
        &self,
        request: WriteRequest,
        mut place: QueuePosition,
    ) -> Result<Vec<StatusCode>, StatusCode> {
        let (space, all) =
            (&self.server.space, operations(request.nodes_to_write, MAX_OPERATIONS)?);
        let prepared =
            join_all(all.iter().map(|asked| space.prepare_write(self.roles, asked))).await;
        let writes = all.iter().zip(prepared).map(|(asked, request)| async move {
            let written = async { space.write(&asked.node_id, request?).await }.await;
            written.unwrap_or_else(|error| codes::of(&error))
        });
        place.start(join_all(writes)).await
    }

    async fn call(
        &self,
        request: CallRequest,
        mut place: QueuePosition,
    ) -> Result<Vec<CallMethodResult>, StatusCode> {
        let mut results = Vec::new();
        for call in operations(request.methods_to_call, MAX_CALLS)? {
            let called = match self.server.subscriptions.call(self.session.id, &call) {
                Some(outputs) => outputs.map(|outputs| CallMethodResult {
                    output_arguments: Some(outputs),
                    ..Default::default()
                }),
                None => self
                    .server
                    .space
                    .call(self.roles, &call, &mut place)
                    .await
                    .map_err(|error| codes::of(&error)),
            };
            results.push(called.unwrap_or_else(|status_code| CallMethodResult {
                status_code,
                ..Default::default()
            }));
        }
        Ok(results)
    }

    async fn manage(&self, request: Request) -> Result<ResponseMessage, StatusCode> {
        let (space, header, mut codes) = (&self.server.space, self.header.clone(), Vec::new());
        match request {
            Request::AddNodes(request) => {
                let mut results = Vec::new();
                for item in operations(request.nodes_to_add, MAX_SEQUENTIAL_OPERATIONS)? {
                    let added = space.add_node(self.roles, item).await;
                    let status_code = self.announce(Reshaped::Added, &added);
                    let added_node_id =
                        added.map(|path| NodeAddress::whole(path).id()).unwrap_or_default();
                    results.push(AddNodesResult { status_code, added_node_id });
                }
                Ok(results!(AddNodesResponse, header, results))
            }
            Request::DeleteNodes(request) => {
                for item in operations(request.nodes_to_delete, MAX_SEQUENTIAL_OPERATIONS)? {
                    let deleted = space.delete_node(self.roles, &item.node_id).await;
                    codes.push(self.announce(Reshaped::Deleted, &deleted));
                }
                Ok(results!(DeleteNodesResponse, header, codes))
            }
            Request::AddReferences(request) => {
                for item in operations(request.references_to_add, MAX_SEQUENTIAL_OPERATIONS)? {
                    let (source, kind) = (&item.source_node_id, &item.reference_type_id);
                    let edge = Edge {
                        source,
                        kind,
                        target: &item.target_node_id,
                        is_forward: item.is_forward,
                    };
                    codes.push(self.change_reference(edge, May::AddReference).await);
                }
                Ok(results!(AddReferencesResponse, header, codes))
            }
            Request::DeleteReferences(request) => {
                for item in operations(request.references_to_delete, MAX_SEQUENTIAL_OPERATIONS)? {
                    let (source, kind) = (&item.source_node_id, &item.reference_type_id);
                    let edge = Edge {
                        source,
                        kind,
                        target: &item.target_node_id,
                        is_forward: item.is_forward,
                    };
                    codes.push(self.change_reference(edge, May::RemoveReference).await);
                }
                Ok(results!(DeleteReferencesResponse, header, codes))
            }
            _ => Err(StatusCode::BadServiceUnsupported),
        }
    }

    async fn change_reference(&self, edge: Edge<'_>, right: May) -> StatusCode {
        let changed = self.server.space.change_reference(self.roles, edge, right).await;
        self.server.space.forget_all();
        changed.map_or_else(|error| codes::of(&error), |()| StatusCode::Good)
    }

    fn announce(&self, how: Reshaped, outcome: &spokewise_core::Result<Path>) -> StatusCode {
        let Server { space, subscriptions, .. } = self.server;
        outcome.as_ref().map_or_else(codes::of, |path| {
            space.forget_all();
            model_changes::announce(space, subscriptions, &[&how.at(path.clone())]);
            StatusCode::Good
        })
    }
}
