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
use spokewise_http::{OwnPort, Rules, bearer_token};
use spokewise_payload::outgoing::Presenter;
use spokewise_payload::{Format, document, json};
use tokio::sync::Mutex;

use super::content;
use crate::arrowhead::Cloud;

/// A consumer that has gone is noticed only when something is written to it.
const PING_EVERY: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Served {
    pub provider: Arc<dyn Provider>,
    pub rules: Arc<Rules>,
    pub format: Option<Format>,
}

pub fn open(cloud: &Cloud, address: SocketAddr, served: Served) -> Result<Box<dyn Endpoint>> {
    let (rules, scheme) = (served.rules.clone(), served.rules.scheme().replace("http", "ws"));
    let serve = move |request, body| served.clone().accept(request, body);
    Ok(Box::new(OwnPort::open(&*cloud.host, (&scheme, address), &rules, serve)?))
}

impl Served {
    async fn accept(self, http: HttpRequest, body: web::Payload) -> Result<HttpResponse> {
        self.rules.admit(&http)?;
        let (response, session, messages) = actix_ws::handle(&http, body)
            .map_err(|fault| Error::invalid(format!("not a WebSocket handshake: {fault}")))?;
        let request = Request {
            query: http.query_string().parse()?,
            token: bearer_token(&http),
            ..Request::new(Operation::Observe, http.uri().path().parse()?)
        };
        let largest = self.rules.largest_body;
        let messages = messages
            .max_frame_size(largest)
            .aggregate_continuations()
            .max_continuation_size(largest);
        let changes = self.provider.observe(request.clone()).await;
        actix_web::rt::spawn(async move {
            // Held while a message is posted, so that it is answered before the socket closes.
            let posting = Mutex::new(());
            let watching = async {
                let ended = tokio::select! {
                    reason = self.notify(changes, session.clone()) => reason,
                    closed = ping(session.clone()) => Err(closed),
                };
                let _idle = posting.lock().await;
                complain(&mut session.clone(), &ended?.at("the stream has ended")).await?;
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

    /// Gives the reason why the stream has ended.
    async fn notify(
        &self,
        changes: Result<Changes>,
        mut session: Session,
    ) -> Result<Error, Closed> {
        let mut changes = match changes {
            Ok(changes) => changes,
            // What cannot be observed may still take messages.
            Err(error) => {
                complain(&mut session, &error).await?;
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
                    complain(&mut session, &Error::invalid(format!("nothing was done: {fault}")))
                        .await?;
                    return Ok(CloseCode::Protocol);
                }
            };
            let _posting = posting.lock().await;
            match self.post(request.clone(), bytes).await {
                Ok(Some(reply)) => session.binary(reply.bytes).await?,
                Ok(None) => {}
                Err(error) => complain(&mut session, &error).await?,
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

/// Payloads are binary messages, so a text is always the hub's own.
async fn complain(session: &mut Session, error: &Error) -> Result<(), Closed> {
    session.text(json::encode(&document::problem(error))).await
}

async fn ping(mut session: Session) -> Closed {
    loop {
        tokio::time::sleep(PING_EVERY).await;
        if let Err(closed) = session.ping(b"").await {
            return closed;
        }
    }
}
