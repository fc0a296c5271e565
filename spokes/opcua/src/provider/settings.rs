//! The provider's settings.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Error, ListenAddress, Result, Secret, Span, Target};

use crate::client::Reverse;
use crate::connection::ConnectionKey;
use crate::namespaces::MAX_NAMESPACES;
use crate::security::{Mode, Policy, Security, User};

const SILENCE_TIMEOUT: Span = Span(Duration::from_secs(8));
const CHANNEL_LIFETIME: Span = Span(Duration::from_secs(3600));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ProviderSettings {
    /// This host and port are used, whatever the server advertises.
    #[schemars(pattern("^opc[.]tcp://"))]
    url: String,
    /// Absent, the strongest on offer that is not deprecated.
    security_policy: Option<Policy>,
    /// Absent, the strongest on offer.
    security_mode: Option<Mode>,
    /// `strict` takes only a certificate on the trust list, and pins none.
    #[serde(default)]
    #[schemars(extend("default" = "firstUse"))]
    trust: Trust,
    /// The name to look for in the server's certificate, if not the URL's host.
    server_name: Option<String>,
    /// Absent, the hub is anonymous.
    username: Option<String>,
    /// Goes with `username`.
    password: Option<Secret>,
    /// An X.509 user, in PEM.
    user_certificate: Option<String>,
    /// The key of `userCertificate`, in PEM.
    user_private_key: Option<Secret>,
    /// Passes a write's source time on. Many PLCs refuse such writes.
    #[serde(default)]
    pub write_timestamps: bool,
    /// A server that sends nothing for so long is down.
    #[schemars(extend("default" = SILENCE_TIMEOUT))]
    silence_timeout: Option<Span>,
    /// Channels are renewed at three quarters of it.
    #[schemars(extend("default" = CHANNEL_LIFETIME))]
    channel_lifetime: Option<Span>,
    /// The URI that a namespace index means, in place of what the session first saw there.
    #[serde(default)]
    #[schemars(skip_serializing_if = "BTreeMap::is_empty")]
    namespaces: BTreeMap<String, String>,
    /// The server connects to the hub, from the host in `url`.
    reverse_connect: Option<ReverseSettings>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct ReverseSettings {
    /// Where the hub waits for the server. Several servers can share one address.
    #[schemars(with = "ListenAddress")]
    listen: SocketAddr,
    /// The server's application URI. Absent, the server is known by the port in `url`.
    server_uri: Option<String>,
}

#[derive(Deserialize, Default, PartialEq, JsonSchema)]
#[serde(rename_all = "camelCase")]
enum Trust {
    #[default]
    FirstUse,
    Strict,
}

impl ProviderSettings {
    pub fn connection_key(&self, strict_trust: bool) -> Result<ConnectionKey> {
        let mut target =
            Target::parse(&self.url, &[("opc.tcp", 4840)]).map_err(|error| error.at("url"))?;
        if target.path.is_empty() {
            target.path.push('/');
        }
        if let (Some(policy), Some(mode)) = (self.security_policy, self.security_mode)
            && (policy == Policy::None) != (mode == Mode::None)
        {
            return Err(Error::invalid(
                "securityPolicy and securityMode are either both None or neither",
            ));
        }
        let at_least_a_second = |name: &str, span: Option<Span>, default: Span| match span {
            Some(Span(span)) if span < Duration::from_secs(1) => {
                Err(Error::invalid(format!("{name}: the least is 1s")))
            }
            span => Ok(span.unwrap_or(default).0),
        };
        Ok(ConnectionKey {
            target,
            security: Security {
                policy: self.security_policy,
                mode: self.security_mode,
                user: self.user()?,
                strict: strict_trust || self.trust == Trust::Strict,
                server_name: self.server_name.clone(),
            },
            reverse: self.reverse()?,
            silence_timeout: at_least_a_second(
                "silenceTimeout",
                self.silence_timeout,
                SILENCE_TIMEOUT,
            )?,
            channel_lifetime: at_least_a_second(
                "channelLifetime",
                self.channel_lifetime,
                CHANNEL_LIFETIME,
            )?,
        })
    }

    fn reverse(&self) -> Result<Option<Reverse>> {
        let Some(ReverseSettings { listen, server_uri }) = &self.reverse_connect else {
            return Ok(None);
        };
        if listen.port() == 0 {
            return Err(Error::invalid(
                "reverseConnect.listen: needs the port that the server calls",
            ));
        }
        Ok(Some(Reverse { listen: *listen, server_uri: server_uri.clone() }))
    }

    pub fn namespaces(&self) -> Result<BTreeMap<u16, String>> {
        let stated = self.namespaces.iter().map(|(index, uri)| {
            let index = index.parse::<u16>().ok();
            let index = index.filter(|index| (1..MAX_NAMESPACES).contains(&usize::from(*index)));
            index.filter(|_| !uri.is_empty()).map(|index| (index, uri.clone())).ok_or_else(|| {
                Error::invalid(format!(
                    r#"namespaces: takes indexes from 1 to {}, each with a URI, as in {{"2": "urn:oven"}}"#,
                    MAX_NAMESPACES - 1
                ))
            })
        });
        stated.collect()
    }

    fn user(&self) -> Result<User> {
        let given = (
            self.username.clone(),
            self.password.clone(),
            self.user_certificate.clone(),
            self.user_private_key.clone(),
        );
        let user = match given {
            (None, None, None, None) => User::Anonymous,
            (Some(name), Some(password), None, None) => User::Password { name, password },
            (None, None, Some(certificate), Some(key)) => User::Certificate { certificate, key },
            _ => {
                return Err(Error::invalid(
                    "give username with password, or userCertificate with userPrivateKey",
                ));
            }
        };
        user.keys().map(|_| user)
    }
}
