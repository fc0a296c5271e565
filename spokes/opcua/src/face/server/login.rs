//! CreateSession, ActivateSession and CloseSession.

use std::sync::Arc;
use std::time::Duration;

use opcua::crypto::{SecurityPolicy, random};
use opcua::types::*;
use parking_lot::Mutex;
use spokewise_core::Secret;
use tokio::time::Instant;

use super::connection::Channel;
use super::endpoints::token_policy;
use super::sessions::{Security, State};
use super::{Server, Session};
use crate::face::access::Identity;
use crate::face::standard;
use crate::security::Protection;
use crate::security::{Peer, leaf_certificate, sign, unseal_password};
use crate::status::ErrorCode;

const NONCE: usize = 32;
const MIN_SESSION_TIMEOUT: Duration = Duration::from_secs(1);
/// This limit makes sure that a client that has gone holds nothing for long.
const MAX_SESSION_TIMEOUT: Duration = Duration::from_secs(60);

impl Server {
    pub(super) async fn create_session(
        &self,
        channel: &Channel,
        request: &CreateSessionRequest,
    ) -> Result<CreateSessionResponse, StatusCode> {
        let security = Security::of(channel);
        if !self.offer.has(security.policy(), channel.mode) {
            return Err(StatusCode::BadSecurityPolicyRejected);
        }
        let (client, server_signature) = match &channel.protection {
            Some(ends) => self.admit_application(ends, request).await?,
            None => (None, SignatureData::null()),
        };
        standard::load().await;
        let asked = Duration::try_from_secs_f64(request.requested_session_timeout / 1000.0).ok();
        let timeout = (asked.filter(|asked| !asked.is_zero()))
            .map_or(MAX_SESSION_TIMEOUT, |asked| {
                asked.clamp(MIN_SESSION_TIMEOUT, MAX_SESSION_TIMEOUT)
            });
        let nonce = random::byte_string(NONCE);
        let session = Arc::new(Session {
            id: self.channel_ids.fetch_add(1, std::sync::atomic::Ordering::Relaxed),
            points: Mutex::default(),
            token: NodeId::new(0, random::byte_string(NONCE)),
            security,
            client,
            timeout,
            room: Some(request.max_response_message_size as usize)
                .filter(|room| *room > 0)
                .unwrap_or(usize::MAX),
            state: Mutex::new(State {
                channel: Some(channel.id),
                nonce: nonce.clone(),
                user: None,
                user_certificate: None,
                last_request: Instant::now(),
            }),
        });
        if let Some(evicted) = self.sessions.add(session.clone())? {
            self.subscriptions.end_session(evicted.id, false);
        }
        Ok(CreateSessionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            session_id: NodeId::new(1, session.id),
            authentication_token: session.token.clone(),
            revised_session_timeout: timeout.as_secs_f64() * 1000.0,
            server_nonce: nonce,
            // open62541 refuses a chain here. The endpoints and the channel have the issuers.
            server_certificate: self.own.certificate.der.clone().into(),
            server_endpoints: Some(self.endpoints(&None)),
            server_software_certificates: None,
            server_signature,
            max_request_message_size: self.about.max_message_size() as u32,
        })
    }

    async fn admit_application(
        &self,
        ends: &Protection,
        request: &CreateSessionRequest,
    ) -> Result<(Option<Arc<Peer>>, SignatureData), StatusCode> {
        let (chain, nonce) = (request.client_certificate.as_ref(), request.client_nonce.as_ref());
        if nonce.len() < NONCE {
            return Err(StatusCode::BadNonceInvalid);
        }
        if leaf_certificate(chain) != ends.peer.certificate.der {
            return Err(StatusCode::BadCertificateInvalid);
        }
        // A client may send its issuers with the channel, with the session, or with both.
        let client = match Peer::parse(chain) {
            Ok(longer) if chain.len() > ends.peer.chain.len() => Arc::new(longer),
            _ => ends.peer.clone(),
        };
        self.check_trust(Some(&client), None).await?;
        let signature = sign(ends.policy, &self.own.key, &client.certificate.der, nonce);
        Ok((Some(client), signature.map_err(refusal)?))
    }

    pub(super) async fn check_trust(
        &self,
        client: Option<&Arc<Peer>>,
        user: Option<&Arc<Peer>>,
    ) -> Result<(), StatusCode> {
        if let Some(client) = client {
            let checked = match self.offer.trusts_any_client {
                true => self.pki.check_not_revoked("the client's", client).await,
                false => self.pki.check_client(client).await,
            };
            checked.map_err(refusal)?;
        }
        if let Some(user) = user {
            let checked = self.pki.check_not_revoked("the user's", user).await.map_err(refusal);
            checked.map_err(|_| StatusCode::BadIdentityTokenRejected)?;
        }
        Ok(())
    }

    pub(super) async fn activate_session(
        &self,
        channel: &Channel,
        request: &ActivateSessionRequest,
    ) -> Result<ActivateSessionResponse, StatusCode> {
        let session = self.sessions.find(&request.request_header.authentication_token)?;
        let nonce = session.state.lock().nonce.clone();
        if Security::of(channel) != session.security {
            return Err(StatusCode::BadSecurityChecksFailed);
        }
        let signature = &request.client_signature;
        if let Some(ends) = &channel.protection
            && !ends.peer.has_signed(ends.policy, signature, &self.own, nonce.as_ref())
        {
            return Err(StatusCode::BadApplicationSignatureInvalid);
        }
        let (user, certificate) =
            self.identify(request, token_policy(session.security.policy()), &nonce)?;
        self.check_trust(session.client.as_ref(), certificate.as_ref()).await?;
        let roles = self.space.access.roles(user);
        if session.state.lock().user.is_some_and(|earlier| earlier != user) {
            self.subscriptions.can_change_user(session.id, roles).await?;
        }
        let server_nonce = random::byte_string(NONCE);
        let (has_moved, earlier_user) = {
            let mut state = session.state.lock();
            let has_moved = state.channel != Some(channel.id);
            match state.user {
                _ if state.nonce != nonce => return Err(StatusCode::BadNonceInvalid),
                None if has_moved => return Err(StatusCode::BadSecureChannelIdInvalid),
                Some(same) if has_moved && same != user => {
                    return Err(StatusCode::BadIdentityTokenRejected);
                }
                _ => {}
            }
            (state.channel, state.nonce) = (Some(channel.id), server_nonce.clone());
            (state.last_request, state.user_certificate) = (Instant::now(), certificate);
            (has_moved, state.user.replace(user))
        };
        if has_moved {
            self.subscriptions.refuse_waiting(session.id, StatusCode::BadSecureChannelIdInvalid);
        }
        if earlier_user.is_some_and(|earlier| earlier != user) {
            *session.points.lock() = Default::default();
            self.subscriptions.change_user(session.id, session.owner(user), roles).await;
        }
        Ok(ActivateSessionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            server_nonce,
            ..Default::default()
        })
    }

    fn identify(
        &self,
        request: &ActivateSessionRequest,
        policy: SecurityPolicy,
        nonce: &ByteString,
    ) -> Result<(Identity, Option<Arc<Peer>>), StatusCode> {
        let (token, access) = (&request.user_identity_token, &self.space.access);
        if token.is_null() || token.inner_is::<AnonymousIdentityToken>() {
            return Ok((access.admit_anonymous()?, None));
        }
        if let Some(token) = token.inner_as::<UserNameIdentityToken>() {
            let sent = token.password.as_ref();
            let password = match token.encryption_algorithm.is_empty() {
                true => Some(sent.to_vec()),
                false => unseal_password(policy, &self.own, sent, nonce.as_ref()),
            };
            let password = password.and_then(|password| String::from_utf8(password).ok());
            let password = Secret::new(password.ok_or(StatusCode::BadIdentityTokenInvalid)?);
            return Ok((access.admit_password(token.user_name.as_ref(), &password)?, None));
        }
        let token = token.inner_as::<X509IdentityToken>();
        let user = token.and_then(|token| Peer::parse(token.certificate_data.as_ref()).ok());
        let user = Arc::new(user.ok_or(StatusCode::BadIdentityTokenInvalid)?);
        if !user.has_signed(policy, &request.user_token_signature, &self.own, nonce.as_ref()) {
            return Err(StatusCode::BadUserSignatureInvalid);
        }
        Ok((access.admit_certificate(&user.certificate.thumbprint)?, Some(user)))
    }

    pub(super) fn close_session(
        &self,
        channel: &Channel,
        request: &CloseSessionRequest,
    ) -> Result<CloseSessionResponse, StatusCode> {
        let session = self.sessions.find(&request.request_header.authentication_token)?;
        if session.state.lock().channel != Some(channel.id) {
            return Err(StatusCode::BadSecureChannelIdInvalid);
        }
        self.sessions.remove(session.id);
        self.subscriptions.end_session(session.id, request.delete_subscriptions);
        Ok(CloseSessionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
        })
    }

    /// Returns the session of a request, and its user.
    pub(super) fn session_of(
        &self,
        channel: &Channel,
        header: &RequestHeader,
    ) -> Result<(Arc<Session>, Identity), StatusCode> {
        let session = self.sessions.find(&header.authentication_token)?;
        let mut state = session.state.lock();
        let user = state.user.ok_or(StatusCode::BadSessionNotActivated)?;
        if state.channel != Some(channel.id) {
            return Err(StatusCode::BadSecureChannelIdInvalid);
        }
        state.last_request = Instant::now();
        drop(state);
        Ok((session, user))
    }
}

/// The client gets only the code. The reason goes to the log, for the operator.
fn refusal(error: spokewise_core::Error) -> StatusCode {
    tracing::warn!(%error, "an OPC UA client is refused");
    error.code().unwrap_or(StatusCode::BadSecurityChecksFailed)
}
