//! From an address to an activated session.

use std::time::Duration;

use opcua::client::UARequest;
use opcua::client::services::ActivateSession;
use opcua::crypto::{SecurityPolicy, random, verify_signature_data};
use opcua::types::{
    ApplicationDescription, ApplicationType, ByteString, CloseSessionRequest, CreateSessionRequest,
    CreateSessionResponse, EndpointDescription, GetEndpointsRequest, NodeId,
};
use spokewise_core::{Error, ErrorKind, Result};

use super::channel::{Channel, Dial};
use crate::security::{Choice, Pki, Security, leaf_certificate, no_keys};
use crate::status;

/// How long a server keeps our session, and so one of its few places, if we vanish for good.
const SESSION_TIMEOUT: Duration = Duration::from_secs(60);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Session {
    pub channel: Channel,
    pub choice: Choice,
    pub ticket: Ticket,
    /// The server's limit on a request's size; zero if it states none.
    pub largest_request: usize,
}

/// What it takes to speak for a session from another channel.
#[derive(Clone)]
pub struct Ticket {
    token: NodeId,
    nonce: ByteString,
}

impl Session {
    /// `abandoned` is a session whose connection broke. It is closed first, so that it neither
    /// holds one of the server's places nor keeps its subscriptions running.
    pub async fn open(
        dial: &Dial<'_>,
        security: &Security,
        pki: &Pki,
        abandoned: &mut Option<Ticket>,
    ) -> Result<Self> {
        let offered = discover(dial).await?;
        let choice = security.choose(dial.target, &offered, pki).await?;
        let explain = |error| choice.explain_refusal(error);
        let open_channel = || Channel::open(dial, choice.endpoint.clone(), choice.keys(pki));
        if let Some(ticket) = abandoned.take()
            && let Ok(channel) = open_channel().await
        {
            if activate(&channel, &choice, ticket).await.is_ok() {
                close_session(&channel).await;
            }
            channel.close().await;
        }
        let channel = open_channel().await.map_err(explain)?;
        let nonce = random::byte_string(32);
        let created = create(&channel, dial, &choice, nonce.clone()).await.map_err(explain)?;
        let ticket = Ticket {
            token: created.authentication_token.clone(),
            nonce: created.server_nonce.clone(),
        };
        *channel.session_token.lock() = ticket.token.clone();
        let activated = async {
            check_server(&created, &choice, &nonce)?;
            security
                .check_offer(&choice, created.server_endpoints.as_deref().unwrap_or_default())?;
            choice.remember(pki)?;
            activate(&channel, &choice, ticket).await.map_err(explain)
        };
        match activated.await {
            Ok(ticket) => {
                let largest_request = created.max_request_message_size as usize;
                Ok(Self { channel, choice, ticket, largest_request })
            }
            Err(error) => {
                close(&channel).await;
                Err(error)
            }
        }
    }
}

/// Ends the session and its channel properly.
pub async fn close(channel: &Channel) {
    close_session(channel).await;
    channel.close().await;
}

async fn close_session(channel: &Channel) {
    let request = CloseSessionRequest { delete_subscriptions: true, ..Default::default() };
    if let Err(fault) = channel.attempt(request, FAREWELL_TIMEOUT).await {
        tracing::debug!(?fault, "the server did not confirm the end of a session");
    }
}

async fn discover(dial: &Dial<'_>) -> Result<Vec<EndpointDescription>> {
    let url = dial.target.to_string();
    let channel = Channel::open(dial, url.as_str().into(), no_keys()).await?;
    let answer =
        channel.call(GetEndpointsRequest { endpoint_url: url.into(), ..Default::default() }).await;
    channel.close().await;
    Ok(answer.map_err(|error| error.at("asking for the endpoints"))?.endpoints.unwrap_or_default())
}

async fn create(
    channel: &Channel,
    dial: &Dial<'_>,
    choice: &Choice,
    client_nonce: ByteString,
) -> Result<CreateSessionResponse> {
    let own = choice.own.as_ref();
    let request = CreateSessionRequest {
        client_description: ApplicationDescription {
            application_uri: own.map_or("urn:spokewise", |own| &own.application_uri).into(),
            product_uri: "urn:spokewise".into(),
            application_name: "Spokewise".into(),
            application_type: ApplicationType::Client,
            ..Default::default()
        },
        endpoint_url: dial.target.to_string().into(),
        session_name: "Spokewise".into(),
        client_nonce,
        client_certificate: own.map(|own| own.certificate.as_byte_string()).unwrap_or_default(),
        requested_session_timeout: SESSION_TIMEOUT.as_secs_f64() * 1000.0,
        ..Default::default()
    };
    match channel.call(request).await {
        Ok(created) => Ok(created),
        Err(_) if channel.wire.closed.is_cancelled() => Err(channel.ended().await),
        Err(error) => Err(error.at("creating a session")),
    }
}

/// Checks that the server holds the key of the certificate that was trusted.
fn check_server(
    created: &CreateSessionResponse,
    choice: &Choice,
    nonce: &ByteString,
) -> Result<()> {
    let (Some(own), Some(trusted)) = (&choice.own, &choice.server) else { return Ok(()) };
    let policy = SecurityPolicy::from_uri(choice.endpoint.security_policy_uri.as_ref());
    let is_same =
        leaf_certificate(created.server_certificate.as_ref()) == trusted.as_byte_string().as_ref();
    let signature = &created.server_signature;
    if is_same
        && verify_signature_data(signature, policy, trusted, &own.certificate, nonce.as_ref())
            .is_ok()
    {
        return Ok(());
    }
    Err(ErrorKind::Unavailable.because("the server did not prove that its certificate is its own"))
}

async fn activate(channel: &Channel, choice: &Choice, ticket: Ticket) -> Result<Ticket> {
    let Ticket { token, nonce } = ticket;
    if let Some(state) = channel.wire.secure.get() {
        state.secure_channel().write().set_remote_nonce(nonce.as_ref());
    }
    *channel.session_token.lock() = token.clone();
    let (endpoint, handle) = (choice.endpoint.clone(), channel.secure.request_handle());
    let mut request =
        ActivateSession::new_manual(endpoint, 0, channel.timeout, token.clone(), handle)
            .identity_token(choice.identity.clone());
    if let Some(own) = &choice.own {
        request = request.private_key(own.key.clone());
    }
    let activated = request.send(&channel.secure).await;
    let refusal =
        |fault: opcua::types::Error| -> Error { status::error(fault.status()).at("signing in") };
    Ok(Ticket { token, nonce: activated.map_err(refusal)?.server_nonce })
}
