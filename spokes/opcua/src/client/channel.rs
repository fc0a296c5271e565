//! A secure channel, and service calls whose failures say whether anything may have happened.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use opcua::client::transport::{TransportConfiguration, TransportPollResult};
use opcua::client::{AsyncSecureChannel, SessionRetryPolicy};
use opcua::core::{RequestMessage, ResponseMessage};
use opcua::crypto::CertificateStore;
use opcua::sync::RwLock;
use opcua::types::*;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, register_int_counter_vec};
use spokewise_core::{Error, ErrorKind, Result, Target};
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

use super::transport::{Socket, Wire};
use crate::status;

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const LARGEST_MESSAGE: usize = 64 << 20;
const CHUNK: usize = 65535;

static CALLS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Service calls sent to OPC UA servers";
    register_int_counter_vec!("spokewise_opcua_calls_total", help, &["service"])
        .expect("the metric is registered once")
});

pub fn decoding_options() -> DecodingOptions {
    DecodingOptions {
        max_message_size: LARGEST_MESSAGE,
        max_chunk_count: LARGEST_MESSAGE / 8192,
        max_string_length: 16 << 20,
        max_byte_string_length: 16 << 20,
        max_array_length: 2 << 20,
        ..DecodingOptions::default()
    }
}

/// A request, paired with its response.
pub trait Service: Into<RequestMessage> {
    type Response;
    const NAME: &'static str;
    /// Whether it changes something that a user would mind being changed twice.
    const CHANGES: bool;

    fn header(&mut self) -> &mut RequestHeader;
    fn response(message: ResponseMessage) -> Option<Self::Response>;
}

macro_rules! services {
    ($($changes:literal $name:ident: $request:ident -> $response:ident,)*) => {$(
        impl Service for $request {
            type Response = $response;
            const NAME: &'static str = stringify!($name);
            const CHANGES: bool = $changes;

            fn header(&mut self) -> &mut RequestHeader {
                &mut self.request_header
            }

            fn response(message: ResponseMessage) -> Option<$response> {
                if let ResponseMessage::$name(response) = message { Some(*response) } else { None }
            }
        }
    )*};
}

services! {
    false FindServers: FindServersRequest -> FindServersResponse,
    false GetEndpoints: GetEndpointsRequest -> GetEndpointsResponse,
    false CreateSession: CreateSessionRequest -> CreateSessionResponse,
    false CloseSession: CloseSessionRequest -> CloseSessionResponse,
    false Read: ReadRequest -> ReadResponse,
    false HistoryRead: HistoryReadRequest -> HistoryReadResponse,
    false Browse: BrowseRequest -> BrowseResponse,
    false BrowseNext: BrowseNextRequest -> BrowseNextResponse,
    false TranslateBrowsePathsToNodeIds: TranslateBrowsePathsToNodeIdsRequest -> TranslateBrowsePathsToNodeIdsResponse,
    false CreateSubscription: CreateSubscriptionRequest -> CreateSubscriptionResponse,
    false DeleteSubscriptions: DeleteSubscriptionsRequest -> DeleteSubscriptionsResponse,
    false CreateMonitoredItems: CreateMonitoredItemsRequest -> CreateMonitoredItemsResponse,
    false DeleteMonitoredItems: DeleteMonitoredItemsRequest -> DeleteMonitoredItemsResponse,
    false Publish: PublishRequest -> PublishResponse,
    false Republish: RepublishRequest -> RepublishResponse,
    true Write: WriteRequest -> WriteResponse,
    true Call: CallRequest -> CallResponse,
    true AddNodes: AddNodesRequest -> AddNodesResponse,
    true DeleteNodes: DeleteNodesRequest -> DeleteNodesResponse,
    true AddReferences: AddReferencesRequest -> AddReferencesResponse,
    true DeleteReferences: DeleteReferencesRequest -> DeleteReferencesResponse,
}

/// Why a whole call failed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// It was never sent, since the connection was gone.
    Unsent,
    /// The server, or its stated message size, turned the call down.
    Refused(StatusCode),
    /// An answer came that cannot be used.
    Unreadable,
    Silent,
    /// The connection ended while the answer was awaited.
    Lost,
}

impl Fault {
    /// Whether the server certainly did no part of the call.
    pub fn did_nothing(self) -> bool {
        match self {
            Self::Unsent => true,
            Self::Refused(code) => {
                let kind = status::error(code).kind;
                code == StatusCode::BadDecodingError
                    || code != StatusCode::BadEncodingLimitsExceeded
                        && !matches!(kind, ErrorKind::Failed | ErrorKind::Timeout)
            }
            Self::Unreadable | Self::Silent | Self::Lost => false,
        }
    }

    pub fn error(self, changes: bool) -> Error {
        let mut error = match self {
            Self::Unsent => ErrorKind::Unavailable.because("the connection to the server is down"),
            Self::Refused(code) => status::error(code),
            Self::Unreadable => ErrorKind::Failed
                .because(
                    "the server's answer cannot be decoded; it may hold text that is not UTF-8",
                )
                .with_native("BadDecodingError"),
            Self::Silent => ErrorKind::Timeout.because("the server did not answer in time"),
            Self::Lost => ErrorKind::Unavailable.because("the connection to the server was lost"),
        };
        if changes && !self.did_nothing() {
            error.kind = ErrorKind::Unconfirmed;
            error.detail.push_str("; the change was sent and may or may not have happened");
        }
        error
    }
}

pub struct Channel {
    pub(super) secure: Arc<AsyncSecureChannel>,
    pub(super) wire: Arc<Wire>,
    pub(super) session_token: Mutex<NodeId>,
    pub timeout: Duration,
    _pump: AbortOnDropHandle<Option<()>>,
}

/// What is needed to open a channel, whichever endpoint it is for.
pub struct Dial<'a> {
    pub target: &'a Target,
    pub addresses: &'a [SocketAddr],
    pub lifetime: Duration,
    pub timeout: Duration,
}

impl Channel {
    pub async fn open(
        dial: &Dial<'_>,
        endpoint: EndpointDescription,
        keys: CertificateStore,
    ) -> Result<Self> {
        let options = decoding_options();
        let sizes = TransportConfiguration {
            send_buffer_size: CHUNK,
            recv_buffer_size: CHUNK,
            max_message_size: options.max_message_size,
            max_chunk_count: options.max_chunk_count,
        };
        let secure = Arc::new(AsyncSecureChannel::new(
            Arc::new(RwLock::new(keys)),
            endpoint.into(),
            SessionRetryPolicy::default(),
            // Its allowance for clock skew would shift every DateTime value.
            false,
            Arc::default(),
            sizes,
            u32::try_from(dial.lifetime.as_millis()).unwrap_or(u32::MAX),
            Arc::new(RwLock::new(ContextOwned::new_default(NamespaceMap::new(), options))),
        ));
        let wire = Wire::new();
        let stream = Mutex::new(Some(connect(dial).await?));
        let socket = Socket { stream, url: dial.target.to_string(), wire: wire.clone() };
        let mut transport = secure.connect_no_retry(&socket).await.map_err(|fault| {
            let own = (fault.status(), fault.to_string());
            let closed_first = |(code, _): &&(StatusCode, String)| *code == fault.status();
            let (code, reason) = wire.reason().filter(closed_first).unwrap_or(&own);
            ErrorKind::Unavailable.because(reason).with_native(status::name(*code))
        })?;
        let closed = wire.closed.clone();
        let pump = tokio::spawn(closed.run_until_cancelled_owned(async move {
            while !matches!(transport.poll().await, TransportPollResult::Closed(_)) {}
        }));
        let pump = AbortOnDropHandle::new(pump);
        Ok(Self {
            secure,
            wire,
            session_token: Mutex::default(),
            timeout: dial.timeout,
            _pump: pump,
        })
    }

    pub async fn call<S: Service>(&self, request: S) -> Result<S::Response> {
        self.attempt(request, self.timeout).await.map_err(|fault| fault.error(S::CHANGES))
    }

    pub async fn attempt<S: Service>(
        &self,
        mut request: S,
        timeout: Duration,
    ) -> Result<S::Response, Fault> {
        if self.wire.closed.is_cancelled() {
            return Err(Fault::Unsent);
        }
        *request.header() = RequestHeader {
            authentication_token: self.session_token.lock().clone(),
            timestamp: DateTime::now(),
            request_handle: self.secure.request_handle(),
            timeout_hint: u32::try_from(timeout.as_millis()).unwrap_or(u32::MAX),
            ..RequestHeader::default()
        };
        CALLS.with_label_values(&[S::NAME]).inc();
        let message = self.send(request.into(), timeout).await?;
        let code = message.response_header().service_result;
        if !code.is_bad() {
            return S::response(message).ok_or(Fault::Unreadable);
        }
        let session_is_gone = [
            StatusCode::BadSessionIdInvalid,
            StatusCode::BadSessionClosed,
            StatusCode::BadSessionNotActivated,
            StatusCode::BadSecureChannelIdInvalid,
        ];
        if session_is_gone.contains(&code) {
            self.abort(code, "the server no longer knows the hub's session");
        }
        Err(Fault::Refused(code))
    }

    async fn send(
        &self,
        request: RequestMessage,
        timeout: Duration,
    ) -> Result<ResponseMessage, Fault> {
        let (secure, wire) = (self.secure.clone(), self.wire.clone());
        let sending = async move {
            let mut call = pin!(secure.send(request, timeout));
            poll_fn(|context| {
                let _turn = wire.token_turn.lock();
                call.as_mut().poll(context)
            })
            .await
        };
        let state = self.wire.secure.get();
        let answer =
            if state.is_some_and(|s| s.secure_channel().read().should_renew_security_token()) {
                // The library renews within a call, and a renewal given up half-way spoils the keys.
                tokio::spawn(sending).await.map_err(|_| Fault::Lost)?
            } else {
                sending.await
            };
        answer.map_err(|fault| match fault.status() {
            StatusCode::BadTimeout => Fault::Silent,
            StatusCode::BadRequestTooLarge => Fault::Refused(StatusCode::BadRequestTooLarge),
            _ if self.wire.closed.is_cancelled() => Fault::Lost,
            _ => Fault::Unreadable,
        })
    }

    pub fn abort(&self, code: StatusCode, reason: impl Into<String>) {
        self.wire.close(code, reason);
    }

    /// Waits for the channel's end, and says why it ended.
    pub async fn ended(&self) -> Error {
        self.wire.closed.cancelled().await;
        let (code, reason) = self.wire.reason().cloned().unwrap_or_default();
        ErrorKind::Unavailable.because(reason).with_native(status::name(code))
    }

    pub async fn close(&self) {
        self.secure.close_channel().await;
        let _ = tokio::time::timeout(Duration::from_secs(1), self.ended()).await;
    }
}

// Each address is tried, since `localhost` may lead to IPv6 first and the server listen on IPv4.
async fn connect(dial: &Dial<'_>) -> Result<TcpStream> {
    let mut reason = "it has no address".to_owned();
    for address in dial.addresses {
        match tokio::time::timeout(DIAL_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) if stream.set_nodelay(true).is_ok() => return Ok(stream),
            Ok(Err(fault)) => reason = fault.to_string(),
            _ => reason = "no answer".to_owned(),
        }
    }
    Err(ErrorKind::Unavailable
        .because(format!("cannot connect to {}: {reason}", dial.target.authority())))
}
