use std::net::IpAddr;
use std::sync::Arc;

use opcua::client::IdentityToken;
use opcua::crypto::{CertificateStore, PrivateKey, SecurityPolicy, X509, X509Data};
use opcua::types::{EndpointDescription, UserTokenPolicy, UserTokenType};
use spokewise_core::{Error, ErrorKind, Result, Target, Timestamp, excerpt};

use super::pki::{Own, Pin};
use super::{Certificate, Mode, Pki, Policy, Security, Strength, User, leaf_certificate};

/// The endpoint that will be used, once its certificate has been found trustworthy.
pub struct Choice {
    /// As advertised, but with the configured URL and only the one token policy that will be used.
    pub endpoint: EndpointDescription,
    pub identity: IdentityToken,
    /// Present when the channel is secured.
    pub own: Option<Arc<Own>>,
    pub server: Option<X509>,
    pub warnings: Vec<String>,
    strength: Strength,
    new_pin: Option<Pin>,
}

impl User {
    pub fn identity(&self) -> Result<IdentityToken> {
        Ok(match self {
            Self::Anonymous => IdentityToken::Anonymous,
            Self::Password { name, password } => {
                IdentityToken::UserName(name.clone(), password.reveal().to_owned().into())
            }
            Self::Certificate { certificate, key } => IdentityToken::X509(
                Box::new(
                    X509::from_pem(certificate.trim().as_bytes())
                        .map_err(|_| Error::invalid("userCertificate: not a certificate in PEM"))?,
                ),
                Box::new(PrivateKey::from_pem(key.reveal().trim().as_bytes()).map_err(|_| {
                    Error::invalid("userPrivateKey: not an unencrypted RSA key in PEM")
                })?),
            ),
        })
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
        pki: &Pki,
    ) -> Result<Choice> {
        let (strength, advertised, token) = self.strongest(offered)?;
        let pin = pki.pin_of(target)?;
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
        let leaf = leaf_certificate(advertised.server_certificate.as_ref());
        let mut choice = Choice {
            endpoint: EndpointDescription {
                endpoint_url: target.to_string().into(),
                server_certificate: Default::default(),
                user_identity_tokens: Some(vec![token]),
                ..advertised.clone()
            },
            identity: self.user.identity()?,
            own: None,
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
        let certificate = Certificate::parse(leaf).map_err(|error| error.at("the server"))?;
        let server =
            X509::from_der(leaf).map_err(|_| refusal("the server's certificate cannot be read"))?;
        check_key(&server, advertised)?;
        self.check_trust(&certificate, pin.as_ref(), pki)?;
        choice.warnings.extend(self.check_names(&certificate, target, advertised)?);
        choice.warnings.extend(check_dates(&certificate));
        let strongest_seen = pin.as_ref().map_or(strength, |pin| pin.strength.max(strength));
        choice.new_pin = Some(Pin::new(target, strongest_seen, &certificate))
            .filter(|new| Some(new) != pin.as_ref());
        choice.endpoint.server_certificate = leaf.to_vec().into();
        choice.server = Some(server);
        if strength.mode != Mode::None {
            choice.own = Some(pki.own().await?);
        }
        Ok(choice)
    }

    /// Discovery is not secured, so the list is checked against the one that the session brings.
    pub fn check_offer(&self, choice: &Choice, confirmed: &[EndpointDescription]) -> Result<()> {
        let stronger = confirmed.iter().filter(|endpoint| self.token_policy(endpoint).is_some());
        match stronger.filter_map(strength).filter(|offer| self.takes(*offer)).max() {
            Some(best) if choice.own.is_some() && best > choice.strength => Err(refusal(format!(
                "the server offers {best}, which its unsecured list of endpoints left out"
            ))),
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
    ) -> Result<(Strength, &'a EndpointDescription, UserTokenPolicy)> {
        // A secured endpoint without a certificate is advertised by mistake and cannot work.
        let real = offered.iter().filter(|endpoint| {
            endpoint.endpoint_url.as_ref().starts_with("opc.tcp:")
                && (!is_secured(endpoint) || !endpoint.server_certificate.is_null_or_empty())
        });
        let real: Vec<_> = real.collect();
        let fitting =
            real.iter().filter_map(|e| Some((strength(e).filter(|s| self.takes(*s))?, *e)));
        let usable =
            fitting.clone().filter_map(|(strength, e)| Some((strength, e, self.token_policy(e)?)));
        let best = usable.max_by_key(|(strength, ..)| *strength);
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

    /// The best-protected way in which the endpoint takes this kind of user.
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

    fn check_trust(&self, certificate: &Certificate, pin: Option<&Pin>, pki: &Pki) -> Result<()> {
        if pki.holds("trusted", certificate)? {
            return Ok(());
        }
        let was_rejected = pki.holds("rejected", certificate)?;
        let why = match pin.map(Pin::certificate).transpose()? {
            _ if self.strict => "trust is strict".to_owned(),
            Some(pinned) if pinned.der == certificate.der => return Ok(()),
            Some(pinned) => format!("it differs from the pinned one, {}", pinned.thumbprint),
            None if was_rejected => "it was rejected before".to_owned(),
            None => return Ok(()),
        };
        if !was_rejected {
            pki.reject(certificate)?;
        }
        let (thumbprint, subject) = (&certificate.thumbprint, excerpt(&certificate.subject));
        Err(refusal(format!(
            "the hub does not trust the server's certificate {thumbprint} ({subject}): {why}; if it \
             is genuine, POST /certificates/{thumbprint}/trust"
        ))
        .with_native("BadCertificateUntrusted"))
    }

    /// A server behind a forwarded port knows only its own name. That passes, with a warning.
    fn check_names(
        &self,
        certificate: &Certificate,
        target: &Target,
        advertised: &EndpointDescription,
    ) -> Result<Option<String>> {
        let expected = self.server_name.as_deref().unwrap_or(&target.host).to_ascii_lowercase();
        let is_this_machine = |host: &String| {
            host == "localhost"
                || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
                || X509Data::computer_hostnames().iter().any(|own| own.eq_ignore_ascii_case(host))
        };
        let hosts = &certificate.hosts;
        if hosts.contains(&expected)
            || is_this_machine(&expected) && hosts.iter().any(is_this_machine)
        {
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
            .with_native("BadCertificateHostNameInvalid")),
        }
    }
}

impl Choice {
    pub fn label(&self) -> String {
        self.strength.to_string()
    }

    pub fn keys(&self, pki: &Pki) -> CertificateStore {
        if self.own.is_some() { pki.key_files() } else { no_keys() }
    }

    /// Pins the certificate, once the server has shown that it holds its key.
    pub fn remember(&self, pki: &Pki) -> Result<()> {
        self.new_pin.as_ref().map_or(Ok(()), |pin| pki.pin(pin))
    }

    /// Says which side distrusts whom, since the status codes alone do not.
    pub fn explain_refusal(&self, error: Error) -> Error {
        let native = error.native.as_deref().unwrap_or_default();
        if native.starts_with("BadIdentity") || native.starts_with("BadUser") {
            let detail = format!("the server refuses this user: {}", error.detail);
            return Error { kind: ErrorKind::Unauthenticated, detail, ..error };
        }
        let Some(own) = &self.own else { return error };
        let verdict = match native {
            _ if native.starts_with("BadCertificate") => "does not accept",
            // Most servers give no reason, or just hang up.
            "BadSecurityChecksFailed" | "BadConnectionClosed" => "seems not to trust",
            _ => return error,
        };
        let detail = format!(
            "the server {verdict} the hub's certificate {} ({}); trust it on the server, which lists \
             it as rejected or takes it from GET /certificates/own: {}",
            own.description.thumbprint, own.application_uri, error.detail
        );
        Error { detail, ..error }
    }
}

/// A key store with nothing in it, for a channel without security.
pub fn no_keys() -> CertificateStore {
    CertificateStore::new("/dev/null".as_ref())
}

fn strength(endpoint: &EndpointDescription) -> Option<Strength> {
    let mode = Mode::from_wire(endpoint.security_mode)?;
    let policy = Policy::from_uri(endpoint.security_policy_uri.as_ref())?;
    ((mode == Mode::None) == (policy == Policy::None)).then_some(Strength { mode, policy })
}

fn is_secured(endpoint: &EndpointDescription) -> bool {
    Mode::from_wire(endpoint.security_mode) != Some(Mode::None)
}

fn check_key(server: &X509, endpoint: &EndpointDescription) -> Result<()> {
    let policy = SecurityPolicy::from_uri(endpoint.security_policy_uri.as_ref());
    match server.key_length() {
        Ok(bits) if policy == SecurityPolicy::None || policy.is_valid_keylength(bits) => Ok(()),
        _ => Err(refusal(format!(
            "the server's key is not an RSA key of a length that {policy} allows"
        ))),
    }
}

// Trust rests on the exact certificate, and a plant must not stop on the day that one runs out.
fn check_dates(certificate: &Certificate) -> Option<String> {
    let (from, until) = certificate.not_before.zip(certificate.not_after)?;
    (!(from..=until).contains(&Timestamp::now()))
        .then(|| format!("the server's certificate is valid only from {from} to {until}"))
}

fn refusal(detail: impl Into<String>) -> Error {
    ErrorKind::Unavailable.because(detail)
}
