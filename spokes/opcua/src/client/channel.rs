//! A secure channel, and service calls whose failures say whether anything may have happened.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use opcua::types::*;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, register_int_counter_vec};
use spokewise_core::{Error, ErrorKind, Result, Target};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::Fault;
use super::limits::Limit;
use super::reverse::ReverseListener;
use super::services::Service;
use super::transport::{ChannelState, Outgoing, Transport};
use crate::security::Protection;
use crate::status::ErrorCode;
use crate::wire::{self, Failure, Kind, Reader, with_codec};

const MAX_QUEUED: usize = 256;
/// How long a server that connects by itself may take to open its next socket.
const NEXT_SOCKET_TIMEOUT: Duration = Duration::from_secs(60);

static CALLS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Service calls sent to OPC UA servers";
    register_int_counter_vec!("spokewise_opcua_calls_total", help, &["service"])
        .expect("the metric is registered once")
});

pub struct Channel {
    pub state: Arc<ChannelState>,
    pub timeout: Duration,
    /// The size of the largest request that the server accepts.
    pub(super) room: usize,
    pub(super) session_token: Mutex<NodeId>,
    requests: mpsc::Sender<Outgoing>,
    handles: AtomicU32,
    _transport: AbortOnDropHandle<()>,
}

/// What is needed to open a channel, whichever endpoint it is for.
pub struct Dial<'a> {
    pub target: &'a Target,
    pub addresses: &'a [SocketAddr],
    /// This is present if it is the server that connects.
    pub reverse: Option<&'a ReverseListener>,
    pub lifetime: Duration,
    /// The timeout of each call.
    pub timeout: Duration,
    pub connect_timeout: Duration,
}

/// A call in flight. If the server closes the connection meanwhile, the call may be too large.
struct InFlight<'a> {
    state: &'a ChannelState,
    sizes: &'a [(&'a Limit, usize)],
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        if let Some(reason) = self.state.reason() {
            self.sizes
                .iter()
                .for_each(|(limit, count)| limit.connection_closed(*count, reason.code));
        }
    }
}

impl Channel {
    pub async fn open(
        dial: &Dial<'_>,
        url: &str,
        protection: Option<Protection>,
        mode: MessageSecurityMode,
    ) -> Result<Self> {
        let (stream, url) = match dial.reverse {
            Some(expected) => expected.socket(NEXT_SOCKET_TIMEOUT).await?,
            None => (wire::connect(dial.target, dial.addresses).await?, url.to_owned()),
        };
        let opening = async {
            let mut transport = Transport::greet(stream, &url).await?;
            transport.open(protection, mode, dial.lifetime).await.map(|()| transport)
        };
        let opened =
            tokio::time::timeout(dial.connect_timeout, opening).await.map_err(|_| silent())?;
        let transport = opened.map_err(|failure| error_of(&failure))?;
        let (requests, queue) = mpsc::channel(MAX_QUEUED);
        Ok(Self {
            state: transport.state.clone(),
            timeout: dial.timeout,
            room: transport.secure.room(),
            session_token: Mutex::default(),
            requests,
            handles: AtomicU32::new(1),
            _transport: AbortOnDropHandle::new(tokio::spawn(transport.run(queue))),
        })
    }

    pub async fn call<S: Service>(&self, request: S) -> Result<S::Response> {
        self.attempt(request, self.timeout).await.map_err(|fault| fault.error(S::CHANGES))
    }

    /// Like [`Self::call`], but says why the server closed the connection, if it did.
    pub(super) async fn call_to_connect<S: Service>(&self, request: S) -> Result<S::Response> {
        match self.attempt(request, self.timeout).await {
            Err(Fault::Lost | Fault::Unsent) => Err(self.ended().await),
            answer => answer.map_err(|fault| fault.error(false)),
        }
    }

    /// Like [`Self::attempt`], and lowers the limits if the server finds the call too large.
    pub async fn attempt_within<S: Service>(
        &self,
        sizes: &[(&Limit, usize)],
        request: S,
        timeout: Duration,
    ) -> Result<S::Response, Fault> {
        let mut in_flight = InFlight { state: &self.state, sizes };
        let answer = self.attempt(request, timeout).await;
        if let Err(Fault::Refused(code) | Fault::Abandoned(code)) = answer {
            sizes.iter().for_each(|(limit, count)| limit.refused(*count, code));
        }
        if !matches!(answer, Err(Fault::Lost)) {
            in_flight.sizes = &[];
        }
        answer
    }

    pub async fn attempt<S: Service>(
        &self,
        mut request: S,
        timeout: Duration,
    ) -> Result<S::Response, Fault> {
        if self.state.closed.is_cancelled() {
            return Err(Fault::Unsent);
        }
        *request.header() = self.header(timeout);
        let body = with_codec(|codec| wire::body(request.type_id(), &request, codec));
        let body = body.map_err(Fault::Refused)?;
        drop(request);
        if body.len() > self.room {
            return Err(Fault::Refused(StatusCode::BadRequestTooLarge));
        }
        CALLS.with_label_values(&[S::NAME]).inc();
        let answer = tokio::time::timeout(timeout, self.send(Kind::Message, body)).await;
        let mut reader = Reader::new(answer.unwrap_or(Err(Fault::Silent))?);
        let encoding = reader.next::<NodeId>().ok_or(Fault::Unreadable)?;
        let code = reader.peek::<ResponseHeader>().ok_or(Fault::Unreadable)?.service_result;
        if !code.is_bad() {
            let response = S::response(&mut reader);
            return response.filter(|one| encoding == one.type_id()).ok_or(Fault::Unreadable);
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

    fn header(&self, timeout: Duration) -> RequestHeader {
        RequestHeader {
            authentication_token: self.session_token.lock().clone(),
            timestamp: DateTime::now(),
            request_handle: self.handles.fetch_add(1, Relaxed),
            timeout_hint: u32::try_from(timeout.as_millis()).unwrap_or(u32::MAX),
            ..RequestHeader::default()
        }
    }

    async fn send(&self, kind: Kind, body: Vec<u8>) -> Result<Vec<u8>, Fault> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(Outgoing { kind, body, reply }).await.map_err(|_| Fault::Unsent)?;
        answer.await.unwrap_or(Err(Fault::Lost))
    }

    pub fn abort(&self, code: StatusCode, reason: &str) {
        self.state.close(Failure::new(code, reason));
    }

    /// Waits for the channel's end, and says why it ended.
    pub async fn ended(&self) -> Error {
        self.state.closed.cancelled().await;
        error_of(&self.state.reason().cloned().unwrap_or_default())
    }

    pub async fn close(&self) {
        let request = CloseSecureChannelRequest { request_header: self.header(Duration::ZERO) };
        if let Ok(body) = with_codec(|codec| wire::body(request.type_id(), &request, codec)) {
            let _ =
                tokio::time::timeout(Duration::from_secs(1), self.send(Kind::Close, body)).await;
        }
    }
}

fn error_of(failure: &Failure) -> Error {
    ErrorKind::Unavailable.because(&failure.reason).with_code(failure.code)
}

pub fn silent() -> Error {
    ErrorKind::Unavailable.because("the server did not answer while connecting")
}
