//! WebSocket consumers: connecting observes the URL's path, and each message is posted to it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use actix_web::{HttpRequest, HttpResponse, web};
use actix_ws::{AggregatedMessage, AggregatedMessageStream, CloseCode, Closed, Session};
use bytes::Bytes;
use spokewise_core::{
    Changes, Endpoint, Error, Opaque, Operation, Payload, Provider, Request, Result,
};
use spokewise_http_server::{OwnPort, Rules, bearer_token};
use spokewise_payload::outgoing::Presenter;
use spokewise_payload::{Format, document, json};
use tokio::sync::Mutex;

use super::content;
use crate::Cloud;

/// A consumer that has gone is noticed only when something is written to it.
const PING_INTERVAL: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct SocketServer {
    pub provider: Arc<dyn Provider>,
    pub rules: Arc<Rules>,
    pub format: Option<Format>,
}

pub fn open(cloud: &Cloud, address: SocketAddr, server: SocketServer) -> Result<Box<dyn Endpoint>> {
    let (rules, scheme) = (server.rules.clone(), server.rules.scheme().replace("http", "ws"));
    let serve = move |request, body| server.clone().accept(request, body);
    Ok(Box::new(OwnPort::open(&*cloud.host, (&scheme, address), &rules, serve)?))
}

impl SocketServer {
    async fn accept(self, http: HttpRequest, body: web::Payload) -> Result<HttpResponse> {
        self.rules.admit(&http)?;
        let (response, session, messages) = actix_ws::handle(&http, body)
            .map_err(|fault| Error::invalid(format!("not a WebSocket handshake: {fault}")))?;
        let request = Request {
            query: http.query_string().parse()?,
            token: bearer_token(&http),
            ..Request::new(Operation::Observe, http.uri().path().parse()?)
        };
        let max_size = self.rules.largest_body;
        let messages = messages
            .max_frame_size(max_size)
            .aggregate_continuations()
            .max_continuation_size(max_size);
        let changes = self.provider.observe(request.clone()).await;
        actix_web::rt::spawn(async move {
            // This lock is held during a post, so that its answer is sent before the socket closes.
            let posting = Mutex::new(());
            let watching = async {
                let ended = tokio::select! {
                    reason = self.notify(changes, session.clone()) => reason,
                    closed = ping(session.clone()) => Err(closed),
                };
                let _idle = posting.lock().await;
                send_error(&mut session.clone(), &ended?.at("the stream has ended")).await?;
                Ok(CloseCode::Away)
            };
            let code = tokio::select! {
                code = watching => code,
                code = self.post_each(messages, &request, session.clone(), &posting) => code,
            };
            let _ = session.close(code.ok().map(Into::into)).await;
        });
        Ok(response)
    }

    /// Sends each change to the consumer, and returns the reason why the stream ended.
    async fn notify(
        &self,
        changes: Result<Changes>,
        mut session: Session,
    ) -> Result<Error, Closed> {
        let mut changes = match changes {
            Ok(changes) => changes,
            // A path that cannot be observed may still accept messages.
            Err(error) => {
                send_error(&mut session, &error).await?;
                return std::future::pending().await;
            }
        };
        loop {
            match changes.next().await.and_then(|next| content::message(&next, self.format)) {
                Ok(message) => session.binary(message.bytes).await?,
                Err(reason) => return Ok(reason),
            }
        }
    }

    async fn post_each(
        &self,
        mut messages: AggregatedMessageStream,
        request: &Request,
        mut session: Session,
        posting: &Mutex<()>,
    ) -> Result<CloseCode, Closed> {
        loop {
            let bytes = match messages.recv().await {
                Some(Ok(AggregatedMessage::Binary(bytes))) => bytes,
                Some(Ok(AggregatedMessage::Text(text))) => text.into_bytes(),
                Some(Ok(AggregatedMessage::Ping(data))) => {
                    session.pong(&data).await?;
                    continue;
                }
                Some(Ok(AggregatedMessage::Pong(_))) => continue,
                Some(Ok(AggregatedMessage::Close(_))) | None => return Ok(CloseCode::Normal),
                Some(Err(fault)) => {
                    send_error(&mut session, &Error::invalid(format!("nothing was done: {fault}")))
                        .await?;
                    return Ok(CloseCode::Protocol);
                }
            };
            let _posting = posting.lock().await;
            match self.post(request.clone(), bytes).await {
                Ok(Some(reply)) => session.binary(reply.bytes).await?,
                Ok(None) => {}
                Err(error) => send_error(&mut session, &error).await?,
            }
        }
    }

    async fn post(&self, mut request: Request, bytes: Bytes) -> Result<Option<Opaque>> {
        let media_type = self.format.map(Format::media_type);
        request.operation = Operation::Update;
        request.payload = Some(Payload::Opaque(Opaque { bytes, media_type }));
        let presenter = Presenter::new(&request);
        self.provider.call(request).await?.body.map(|body| presenter.body(body, "")).transpose()
    }
}

/// Sends an error as a text message. Payloads are always binary, so a consumer can tell them apart.
async fn send_error(session: &mut Session, error: &Error) -> Result<(), Closed> {
    session.text(json::encode(&document::problem(error))).await
}

async fn ping(mut session: Session) -> Closed {
    loop {
        tokio::time::sleep(PING_INTERVAL).await;
        if let Err(closed) = session.ping(b"").await {
            return closed;
        }
    }
}
