//! Whether to trust a server, or a client of the face.

use std::net::IpAddr;
use std::sync::Arc;

use opcua::crypto::X509Data;
use opcua::types::{EndpointDescription, StatusCode};
use spokewise_core::{Error, Result, Target, excerpt};
use spokewise_net::off_runtime;

use super::choice::refusal;
use super::pki::Pin;
use super::{Certificate, Peer, Pki, Security, Verdict};
use crate::status::ErrorCode;

impl Security {
    /// Returns the warnings about a certificate that is accepted.
    pub(super) fn check_server(
        &self,
        server: &Peer,
        target: &Target,
        advertised: &EndpointDescription,
        pin: Option<&Pin>,
        pki: &Pki,
    ) -> Result<Vec<String>> {
        let certificate = &server.certificate;
        let expected = self.server_name.as_deref().unwrap_or(&target.host).to_ascii_lowercase();
        // An authority signs for many devices, so only the name tells this one from the others.
        let doubt = match pki.check_chain(&server.chain)? {
            Verdict::Revoked(reason) => return Err(revoked("the server's", certificate, &reason)),
            Verdict::Trusted(warnings) if names(certificate, &expected) => return Ok(warnings),
            Verdict::Trusted(_) => Some(format!(
                "its authority is trusted, but it does not name {expected:?}; see serverName"
            )),
            Verdict::Unknown(reason) => reason,
        };
        self.check_exact_trust(certificate, pin, pki, doubt)?;
        let mismatch = self.check_names(certificate, &expected, advertised)?;
        // This exact certificate is trusted, and a plant must not stop on the day that it expires.
        let validity_problem = certificate
            .validity_problem()
            .map(|validity_problem| format!("the server's certificate {validity_problem}"));
        Ok(mismatch.into_iter().chain(validity_problem).collect())
    }

    fn check_exact_trust(
        &self,
        certificate: &Certificate,
        pin: Option<&Pin>,
        pki: &Pki,
        doubt: Option<String>,
    ) -> Result<()> {
        if pki.holds("trusted", certificate)? {
            return Ok(());
        }
        let why = match pin.map(Pin::certificate).transpose()? {
            _ if self.strict => "trust is strict".to_owned(),
            Some(pinned) if pinned.der == certificate.der => return Ok(()),
            Some(pinned) => format!("it differs from the pinned one, {}", pinned.thumbprint),
            None if pki.holds("rejected", certificate)? => "it was rejected before".to_owned(),
            None => return Ok(()),
        };
        pki.reject(certificate)?;
        let (thumbprint, subject) = (&certificate.thumbprint, excerpt(&certificate.subject));
        let doubt = doubt.map(|doubt| format!(", and {doubt}")).unwrap_or_default();
        Err(refusal(format!(
            "the hub does not trust the server's certificate {thumbprint} ({subject}): \
             {why}{doubt}; if it is genuine, POST /certificates/{thumbprint}/trust"
        ))
        .with_code(StatusCode::BadCertificateUntrusted))
    }

    /// A server behind a forwarded port knows only its own name. That is accepted, with a warning.
    fn check_names(
        &self,
        certificate: &Certificate,
        expected: &str,
        advertised: &EndpointDescription,
    ) -> Result<Option<String>> {
        let hosts = &certificate.hosts;
        if names(certificate, expected) {
            return Ok(None);
        }
        if hosts.is_empty() {
            return Ok(Some(format!(
                "the server's certificate names no host, so not {expected:?} either"
            )));
        }
        let names = excerpt(&hosts.join(", "));
        let mismatch =
            format!("the server is reached as {expected:?} and its certificate names {names}");
        match Target::parse(advertised.endpoint_url.as_ref(), &[("opc.tcp", 4840)]) {
            Ok(inner) if self.server_name.is_none() && hosts.contains(&inner.host) => {
                Ok(Some(format!("{mismatch}, which is the host that it advertises")))
            }
            _ => Err(refusal(format!(
                "{mismatch}; if that is the same machine, put that name in serverName"
            ))
            .with_code(StatusCode::BadCertificateHostNameInvalid)),
        }
    }
}

impl Pki {
    /// A client that is not let in is filed as rejected, where an operator can trust it.
    pub(crate) async fn check_client(self: &Arc<Self>, client: &Arc<Peer>) -> Result<()> {
        let (pki, client) = (self.clone(), client.clone());
        off_runtime(move || {
            let certificate = &client.certificate;
            let (code, reason) = match pki.check_chain(&client.chain)? {
                Verdict::Revoked(reason) => {
                    return Err(revoked("the client's", certificate, &reason));
                }
                Verdict::Trusted(warnings) => {
                    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                    return Ok(());
                }
                Verdict::Unknown(doubt) if !pki.holds("trusted", certificate)? => {
                    pki.reject(certificate)?;
                    (
                        StatusCode::BadCertificateUntrusted,
                        doubt.unwrap_or_else(|| "it is not trusted".into()),
                    )
                }
                Verdict::Unknown(_) => match certificate.validity_problem() {
                    Some(validity_problem) => {
                        (StatusCode::BadCertificateTimeInvalid, format!("it {validity_problem}"))
                    }
                    None => return Ok(()),
                },
            };
            let detail = format!("the client's certificate {}: {reason}", certificate.thumbprint);
            Err(refusal(detail).with_code(code))
        })
        .await
    }

    /// `whose` is for the message, such as "the server's".
    pub(crate) async fn check_not_revoked(
        self: &Arc<Self>,
        whose: &'static str,
        peer: &Arc<Peer>,
    ) -> Result<()> {
        let (pki, peer) = (self.clone(), peer.clone());
        off_runtime(move || match pki.check_chain(&peer.chain)? {
            Verdict::Revoked(reason) => Err(revoked(whose, &peer.certificate, &reason)),
            _ => Ok(()),
        })
        .await
    }
}

fn revoked(whose: &str, certificate: &Certificate, reason: &str) -> Error {
    let (thumbprint, subject) = (&certificate.thumbprint, excerpt(&certificate.subject));
    refusal(format!("{whose} certificate {thumbprint} ({subject}) is refused: {reason}"))
        .with_code(StatusCode::BadCertificateRevoked)
}

fn names(certificate: &Certificate, expected: &str) -> bool {
    let is_this_machine = |host: &str| {
        host == "localhost"
            || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
            || X509Data::computer_hostnames().iter().any(|name| name.eq_ignore_ascii_case(host))
    };
    let mut hosts = certificate.hosts.iter();
    hosts.any(|host| host == expected || is_this_machine(expected) && is_this_machine(host))
}
