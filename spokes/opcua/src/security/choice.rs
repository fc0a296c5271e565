//! The endpoint of a server that is used, and what its refusals mean.

use std::sync::Arc;

use opcua::crypto::{KeySize, PrivateKey, SecurityPolicy};
use opcua::types::{EndpointDescription, MessageSecurityMode, UserTokenPolicy, UserTokenType};
use spokewise_core::{Error, ErrorKind, Result, Target, excerpt};
use spokewise_net::off_runtime;

use super::Protection;
use super::pki::Pin;
use super::{
    Certificate, Mode, OwnIdentity, Peer, Pki, Policy, Security, Strength, User, documents,
};

/// The endpoint that will be used, once its certificate has been found trustworthy.
pub struct Choice {
    /// The configured host and port with the endpoint's path, and then with the configured one.
    pub urls: Vec<String>,
    pub mode: MessageSecurityMode,
    pub token: UserTokenPolicy,
    /// This is present if the channel is secured.
    pub protection: Option<Protection>,
    /// This is present if the channel or the user's token is secured.
    pub server: Option<Arc<Peer>>,
    pub warnings: Vec<String>,
    strength: Strength,
    new_pin: Option<Pin>,
}

/// The steps of connecting at which a server may refuse.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    Channel,
    Session,
    Activation,
}

impl User {
    /// Returns the certificate and the key of an X.509 user.
    pub fn keys(&self) -> Result<Option<(Vec<u8>, PrivateKey)>> {
        let Self::Certificate { certificate, key } = self else { return Ok(None) };
        let chain = documents(certificate.as_bytes()).concat();
        Certificate::parse(&chain)
            .map_err(|_| Error::invalid("userCertificate: not a certificate in PEM"))?;
        let key = PrivateKey::from_pem(key.reveal().trim().as_bytes())
            .map_err(|_| Error::invalid("userPrivateKey: not an unencrypted RSA key in PEM"))?;
        Ok(Some((chain, key)))
    }

    fn token_type(&self) -> UserTokenType {
        match self {
            Self::Anonymous => UserTokenType::Anonymous,
            Self::Password { .. } => UserTokenType::UserName,
            Self::Certificate { .. } => UserTokenType::Certificate,
        }
    }
}

impl Security {
    pub async fn choose(
        &self,
        target: &Target,
        offered: &[EndpointDescription],
        pki: &Arc<Pki>,
    ) -> Result<Choice> {
        let (strength, advertised, token) = self.strongest(offered, target)?;
        let (files, server) = (pki.clone(), target.clone());
        let pin = off_runtime(move || files.pin_of(&server)).await?;
        if let Some(pin) =
            pin.as_ref().filter(|pin| pin.strength > strength && self.takes(pin.strength))
        {
            return Err(refusal(format!(
                "the server was used with {} and now offers only {strength}; to accept that, name it \
                 in securityPolicy and securityMode",
                pin.strength
            )));
        }
        let token_is_protected =
            Policy::from_uri(token.security_policy_uri.as_ref()) != Some(Policy::None);
        let sends_password = matches!(self.user, User::Password { .. });
        if sends_password
            && !token_is_protected
            && strength.mode != Mode::SignAndEncrypt
            && self.leaves_choice_open()
        {
            return Err(refusal(format!(
                "the password would travel unencrypted; to accept that, set securityMode to {:?}",
                strength.mode
            )));
        }
        let path = path_of(advertised);
        let mut urls = vec![target.to_string()];
        if !is_same_path(path, &target.path) {
            urls.insert(0, Target { path: path.to_owned(), ..target.clone() }.to_string());
        }
        let mut choice = Choice {
            urls,
            mode: advertised.security_mode,
            token,
            protection: None,
            server: None,
            warnings: Vec::new(),
            strength,
            new_pin: None,
        };
        if strength.mode == Mode::None && (self.user == User::Anonymous || !token_is_protected) {
            if self.strict && self.leaves_choice_open() {
                return Err(refusal(
                    "trust is strict, and the server offers no security to check; to \
                    accept that, set securityMode to None",
                ));
            }
            return Ok(choice);
        }
        let server = Peer::parse(advertised.server_certificate.as_ref());
        let server = Arc::new(server.map_err(|error| error.at("the server"))?);
        let policy = SecurityPolicy::from_uri(advertised.security_policy_uri.as_ref());
        if policy != SecurityPolicy::None && !policy.is_valid_keylength(server.key.bit_length()) {
            return Err(refusal(format!(
                "the server's key is not an RSA key of a length that {policy} allows"
            )));
        }
        let strongest_seen = pin.as_ref().map_or(strength, |pin| pin.strength.max(strength));
        choice.new_pin = Some(Pin::new(target, strongest_seen, &server.certificate))
            .filter(|new| Some(new) != pin.as_ref());
        let (this, files, peer) = (self.clone(), pki.clone(), server.clone());
        let (target, endpoint) = (target.clone(), advertised.clone());
        let check = move || this.check_server(&peer, &target, &endpoint, pin.as_ref(), &files);
        choice.warnings = off_runtime(check).await?;
        if strength.mode != Mode::None {
            choice.protection =
                Some(Protection { policy, own: pki.own().await?, peer: server.clone() });
        }
        Ok(Choice { server: Some(server), ..choice })
    }

    /// Discovery is not secured, so its list is checked against the one that CreateSession returns.
    pub fn check_offer(&self, choice: &Choice, confirmed: &[EndpointDescription]) -> Result<()> {
        let stronger = confirmed.iter().filter(|endpoint| self.token_policy(endpoint).is_some());
        match stronger.filter_map(strength).filter(|offer| self.takes(*offer)).max() {
            Some(best) if choice.protection.is_some() && best > choice.strength => Err(refusal(
                format!("the server offers {best}, which its unsecured list of endpoints left out"),
            )),
            _ => Ok(()),
        }
    }

    fn leaves_choice_open(&self) -> bool {
        self.policy.is_none() && self.mode.is_none()
    }

    fn takes(&self, offer: Strength) -> bool {
        self.policy.map_or(!offer.policy.is_deprecated(), |policy| policy == offer.policy)
            && self.mode.is_none_or(|mode| mode == offer.mode)
    }

    fn strongest<'a>(
        &self,
        offered: &'a [EndpointDescription],
        target: &Target,
    ) -> Result<(Strength, &'a EndpointDescription, UserTokenPolicy)> {
        // A secured endpoint without a certificate is advertised by mistake and cannot work.
        let real = offered.iter().filter(|endpoint| {
            endpoint.endpoint_url.as_ref().to_ascii_lowercase().starts_with("opc.tcp:")
                && (!is_secured(endpoint) || !endpoint.server_certificate.is_null_or_empty())
        });
        let real: Vec<_> = real.collect();
        let fitting =
            real.iter().filter_map(|e| Some((strength(e).filter(|s| self.takes(*s))?, *e)));
        let usable =
            fitting.clone().filter_map(|(strength, e)| Some((strength, e, self.token_policy(e)?)));
        // Milo also lists its discovery endpoint, which accepts no sessions.
        let best = usable.max_by_key(|(strength, endpoint, _)| {
            let path = path_of(endpoint);
            (*strength, !path.ends_with("/discovery"), is_same_path(path, &target.path))
        });
        let secured_on_offer = real.iter().any(|endpoint| is_secured(endpoint));
        let mut names: Vec<_> = real
            .iter()
            .map(|e| {
                strength(e)
                    .map_or_else(|| excerpt(e.security_policy_uri.as_ref()), |s| s.to_string())
            })
            .collect();
        names.dedup();
        let names =
            if names.is_empty() { "no opc.tcp endpoint".to_owned() } else { names.join(", ") };
        match best {
            Some((chosen, ..))
                if chosen.mode == Mode::None && secured_on_offer && self.leaves_choice_open() =>
            {
                Err(refusal(format!(
                    "the server's secured endpoints are deprecated, unsupported or closed to this \
                     user; choose in securityPolicy among: {names}"
                )))
            }
            Some(best) => Ok(best),
            None if fitting.count() > 0 => Err(refusal(format!(
                "the server accepts no {:?} user there; see username, password and userCertificate",
                self.user.token_type()
            ))),
            None => Err(refusal(format!(
                "no endpoint fits securityPolicy and securityMode; the server offers {names}"
            ))),
        }
    }

    /// Returns the best-protected way in which the endpoint accepts this kind of user.
    fn token_policy(&self, endpoint: &EndpointDescription) -> Option<UserTokenPolicy> {
        let wanted = self.user.token_type();
        let listed = endpoint.user_identity_tokens.clone().filter(|tokens| !tokens.is_empty());
        let tokens = listed.unwrap_or_else(|| vec![UserTokenPolicy::anonymous()]).into_iter();
        let tokens = tokens.filter(|token| token.token_type == wanted).filter_map(|mut token| {
            if token.security_policy_uri.is_empty() || wanted == UserTokenType::Anonymous {
                token.security_policy_uri = endpoint.security_policy_uri.clone();
            }
            Some((Policy::from_uri(token.security_policy_uri.as_ref())?, token))
        });
        tokens.max_by_key(|(policy, _)| *policy).map(|(_, token)| token)
    }
}

impl Choice {
    pub fn label(&self) -> String {
        self.strength.to_string()
    }

    /// Pins the certificate, once the server has shown that it holds its key.
    pub async fn remember(&self, pki: &Arc<Pki>) -> Result<()> {
        let (Some(pin), pki) = (self.new_pin.clone(), pki.clone()) else { return Ok(()) };
        off_runtime(move || pki.pin(&pin)).await
    }

    /// Says which side distrusts whom, since the status codes alone do not.
    pub fn explain_refusal(&self, step: Step, error: Error) -> Error {
        let own = self.protection.as_ref().map(|protection| &*protection.own);
        explain_refusal(own, self.token.token_type, step, error)
    }
}

fn explain_refusal(
    own: Option<&OwnIdentity>,
    user: UserTokenType,
    step: Step,
    error: Error,
) -> Error {
    let native = error.native.as_deref().unwrap_or_default();
    let is_about_certificate = native.starts_with("BadCertificate");
    // By the time of the activation, the server has accepted the hub's own certificate.
    let is_about_user = native.starts_with("BadIdentity")
        || native.starts_with("BadUser")
        || step == Step::Activation && user == UserTokenType::Certificate && is_about_certificate;
    if is_about_user {
        let detail = format!("the server refuses this user: {}", error.detail);
        return Error { kind: ErrorKind::Unauthenticated, detail, ..error };
    }
    let Some(own) = own else { return error };
    let named =
        format!("the hub's certificate {} ({})", own.certificate.thumbprint, own.application_uri);
    let advice = "trust it on the server, which lists it as rejected or takes it from \
                GET /certificates/own";
    let verdict = match native {
        "BadCertificateTimeInvalid" => {
            format!("the server takes {named} to be out of date; check the server's clock")
        }
        "BadCertificateUntrusted" | "BadCertificateInvalid" => {
            format!("the server does not accept {named}; {advice}")
        }
        _ if is_about_certificate => format!("the server does not accept {named}"),
        // The standard tells a server to give only this code to an untrusted client.
        "BadSecurityChecksFailed" if step != Step::Activation => {
            format!("the server seems not to trust {named}; {advice}")
        }
        _ => return error,
    };
    Error { detail: format!("{verdict}: {}", error.detail), ..error }
}

fn path_of(endpoint: &EndpointDescription) -> &str {
    let after_scheme =
        endpoint.endpoint_url.as_ref().split_once("://").map_or("", |(_, rest)| rest);
    after_scheme.find('/').map_or("/", |start| &after_scheme[start..])
}

fn is_same_path(one: &str, other: &str) -> bool {
    one.trim_end_matches('/') == other.trim_end_matches('/')
}

fn strength(endpoint: &EndpointDescription) -> Option<Strength> {
    let mode = Mode::from_wire(endpoint.security_mode)?;
    let policy = Policy::from_uri(endpoint.security_policy_uri.as_ref())?;
    ((mode == Mode::None) == (policy == Policy::None)).then_some(Strength { mode, policy })
}

fn is_secured(endpoint: &EndpointDescription) -> bool {
    Mode::from_wire(endpoint.security_mode) != Some(Mode::None)
}

pub(super) fn refusal(detail: impl Into<String>) -> Error {
    ErrorKind::Unavailable.because(detail)
}
