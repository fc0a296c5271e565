//! Creates, activates and closes sessions.

use std::sync::Arc;
use std::time::Duration;

use opcua::crypto::{SecurityPolicy, random};
use opcua::types::{
    ActivateSessionRequest, AnonymousIdentityToken, ApplicationDescription, ApplicationType,
    ByteString, CloseSessionRequest, CreateSessionRequest, CreateSessionResponse,
    EndpointDescription, ExtensionObject, GetEndpointsRequest, Identifier, MessageSecurityMode,
    NodeId, SignatureData, UserNameIdentityToken, X509IdentityToken,
};
use spokewise_core::{Error, ErrorKind, Result};

use super::channel::{Channel, Dial};
use crate::security::{Choice, Pki, Security, Step, User, leaf_certificate, seal_password, sign};

/// How long a server keeps our session, which takes one of its few places, if we never return.
const SESSION_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Session {
    pub channel: Channel,
    pub ticket: SessionTicket,
}

/// What is needed to activate a session on another channel.
#[derive(Clone)]
pub struct SessionTicket {
    url: String,
    token: NodeId,
    nonce: ByteString,
    /// The server's certificate, or its whole chain if the server wants that to be signed.
    signed: Vec<u8>,
    /// The server's limit on a request's size, or zero if it states none.
    pub max_request_size: usize,
}

impl SessionTicket {
    /// A server that numbers its tokens may give the same one to another client after a restart.
    pub fn is_unique(&self) -> bool {
        match &self.token.identifier {
            Identifier::Guid(_) => true,
            Identifier::ByteString(bytes) => bytes.as_ref().len() >= 16,
            _ => false,
        }
    }
}

/// A server's endpoint that has been chosen and found trustworthy.
pub struct Login<'a> {
    pub choice: Choice,
    dial: &'a Dial<'a>,
    security: &'a Security,
    pki: &'a Arc<Pki>,
}

impl<'a> Login<'a> {
    pub async fn prepare(
        dial: &'a Dial<'a>,
        security: &'a Security,
        pki: &'a Arc<Pki>,
    ) -> Result<Self> {
        let choice = security.choose(dial.target, &discover(dial).await?, pki).await?;
        Ok(Self { choice, dial, security, pki })
    }

    pub async fn reactivate(&self, ticket: &SessionTicket) -> Result<Session> {
        let channel = self.channel(&ticket.url).await?;
        match self.activate(&channel, ticket.clone()).await {
            Ok(ticket) => Ok(Session { channel, ticket }),
            Err(error) => {
                channel.close().await;
                Err(error)
            }
        }
    }

    /// Tries the endpoint's own path first, and then the configured one, which may be a proxy's.
    pub async fn create(&self) -> Result<Session> {
        let mut first_error = None;
        for url in &self.choice.urls {
            match self.create_at(url).await {
                Err(error) if error.kind != ErrorKind::Unauthenticated => {
                    first_error.get_or_insert(error);
                }
                outcome => return outcome,
            }
        }
        Err(first_error.unwrap_or_else(|| ErrorKind::Internal.because("there is no URL to try")))
    }

    async fn channel(&self, url: &str) -> Result<Channel> {
        let opened =
            Channel::open(self.dial, url, self.choice.protection.clone(), self.choice.mode);
        opened.await.map_err(|error| self.choice.explain_refusal(Step::Channel, error))
    }

    async fn create_at(&self, url: &str) -> Result<Session> {
        let (channel, nonce) = (self.channel(url).await?, random::byte_string(32));
        let created = match self.ask_for_session(&channel, url, nonce.clone()).await {
            Ok(created) => created,
            Err(error) => {
                channel.close().await;
                return Err(self.choice.explain_refusal(Step::Session, error));
            }
        };
        *channel.session_token.lock() = created.authentication_token.clone();
        match self.sign_in(&channel, url, &created, &nonce).await {
            Ok(ticket) => Ok(Session { channel, ticket }),
            Err(error) => {
                close(&channel).await;
                Err(error)
            }
        }
    }

    async fn ask_for_session(
        &self,
        channel: &Channel,
        url: &str,
        client_nonce: ByteString,
    ) -> Result<CreateSessionResponse> {
        let identity = self.choice.protection.as_ref().map(|protection| &protection.own);
        let request = CreateSessionRequest {
            client_description: ApplicationDescription {
                application_uri: identity
                    .map_or("urn:spokewise", |identity| &identity.application_uri)
                    .into(),
                product_uri: "urn:spokewise".into(),
                application_name: "Spokewise".into(),
                application_type: ApplicationType::Client,
                ..Default::default()
            },
            endpoint_url: url.into(),
            session_name: "Spokewise".into(),
            client_nonce,
            client_certificate: identity
                .map(|identity| identity.chain.clone().into())
                .unwrap_or_default(),
            requested_session_timeout: SESSION_TIMEOUT.as_secs_f64() * 1000.0,
            ..Default::default()
        };
        channel.call_to_connect(request).await.map_err(|error| error.at("creating a session"))
    }

    async fn sign_in(
        &self,
        channel: &Channel,
        url: &str,
        created: &CreateSessionResponse,
        nonce: &ByteString,
    ) -> Result<SessionTicket> {
        self.check_server(created, nonce)?;
        let confirmed = created.server_endpoints.as_deref().unwrap_or_default();
        self.security.check_offer(&self.choice, confirmed)?;
        self.choice.remember(self.pki).await?;
        let leaf = self.choice.server.as_ref().map(|server| server.certificate.der.clone());
        let mut ticket = SessionTicket {
            url: url.to_owned(),
            token: created.authentication_token.clone(),
            nonce: created.server_nonce.clone(),
            signed: leaf.unwrap_or_default(),
            max_request_size: created.max_request_message_size as usize,
        };
        let (mut activated, chain) =
            (self.activate(channel, ticket.clone()).await, created.server_certificate.as_ref());
        // Servers from before OPC UA 1.04 want their whole chain to be signed.
        if activated.as_ref().is_err_and(is_about_signature)
            && chain.len() > ticket.signed.len()
            && chain.starts_with(&ticket.signed)
        {
            ticket.signed = chain.to_vec();
            activated = self.activate(channel, ticket).await.or(activated);
        }
        activated.map_err(|error| self.choice.explain_refusal(Step::Activation, error))
    }

    /// Checks that the server holds the key of the certificate that was trusted.
    fn check_server(&self, created: &CreateSessionResponse, nonce: &ByteString) -> Result<()> {
        let Some(ends) = &self.choice.protection else { return Ok(()) };
        let signature = &created.server_signature;
        if leaf_certificate(created.server_certificate.as_ref()) == ends.peer.certificate.der
            && ends.peer.has_signed(ends.policy, signature, &ends.own, nonce.as_ref())
        {
            return Ok(());
        }
        Err(ErrorKind::Unavailable
            .because("the server did not prove that its certificate is its own"))
    }

    async fn activate(&self, channel: &Channel, ticket: SessionTicket) -> Result<SessionTicket> {
        *channel.session_token.lock() = ticket.token.clone();
        let proof =
            self.choice.protection.as_ref().map(|ends| {
                sign(ends.policy, &ends.own.key, &ticket.signed, ticket.nonce.as_ref())
            });
        let (user_identity_token, user_token_signature) = self.identity(&ticket)?;
        let request = ActivateSessionRequest {
            client_signature: proof.transpose()?.unwrap_or_default(),
            user_identity_token,
            user_token_signature,
            ..Default::default()
        };
        let activated = channel.call_to_connect(request).await;
        Ok(SessionTicket {
            nonce: activated.map_err(|error| error.at("signing in"))?.server_nonce,
            ..ticket
        })
    }

    fn identity(&self, ticket: &SessionTicket) -> Result<(ExtensionObject, SignatureData)> {
        let (policy_id, nonce) = (self.choice.token.policy_id.clone(), ticket.nonce.as_ref());
        let policy = SecurityPolicy::from_uri(self.choice.token.security_policy_uri.as_ref());
        let server = self.choice.server.as_ref().filter(|_| policy != SecurityPolicy::None);
        if let Some((chain, key)) = self.security.user.keys()? {
            let unsigned = || {
                ErrorKind::Unavailable
                    .because("the server names no security policy for X.509 users at this endpoint")
            };
            let signature =
                sign(server.map(|_| policy).ok_or_else(unsigned)?, &key, &ticket.signed, nonce)?;
            let token = X509IdentityToken { policy_id, certificate_data: chain.into() };
            return Ok((ExtensionObject::new(token), signature));
        }
        let User::Password { name, password } = &self.security.user else {
            let token = ExtensionObject::new(AnonymousIdentityToken { policy_id });
            return Ok((token, SignatureData::null()));
        };
        let password = password.reveal().as_bytes();
        let sealed = server.map(|server| seal_password(policy, server, password, nonce));
        let algorithm = server.and_then(|_| policy.asymmetric_encryption_algorithm());
        let token = UserNameIdentityToken {
            policy_id,
            user_name: name.as_str().into(),
            password: sealed.transpose()?.unwrap_or_else(|| password.to_vec()).into(),
            encryption_algorithm: algorithm.map(Into::into).unwrap_or_default(),
        };
        Ok((ExtensionObject::new(token), SignatureData::null()))
    }
}

fn is_about_signature(error: &Error) -> bool {
    let native = error.native.as_deref().unwrap_or_default();
    native.ends_with("SignatureInvalid") || native == "BadSecurityChecksFailed"
}

/// Ends the session and its channel properly.
pub async fn close(channel: &Channel) {
    let request = CloseSessionRequest { delete_subscriptions: true, ..Default::default() };
    if let Err(fault) = channel.attempt(request, CLOSE_TIMEOUT).await {
        tracing::debug!(?fault, "the server did not confirm the end of a session");
    }
    channel.close().await;
}

async fn discover(dial: &Dial<'_>) -> Result<Vec<EndpointDescription>> {
    let url = dial.target.to_string();
    let channel = Channel::open(dial, &url, None, MessageSecurityMode::None).await?;
    let request = GetEndpointsRequest { endpoint_url: url.into(), ..Default::default() };
    let answer = channel.call_to_connect(request).await;
    channel.close().await;
    Ok(answer.map_err(|error| error.at("asking for the endpoints"))?.endpoints.unwrap_or_default())
}
