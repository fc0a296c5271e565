use std::time::Duration;

use serde::Deserialize;
use spokewise_core::{Error, Result, Secret, Span, Target};

use crate::client::Profile;
use crate::security::{Mode, Policy, Security, User};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ProviderSettings {
    url: String,
    security_policy: Option<Policy>,
    security_mode: Option<Mode>,
    #[serde(default)]
    trust: Trust,
    server_name: Option<String>,
    username: Option<String>,
    password: Option<Secret>,
    user_certificate: Option<String>,
    user_private_key: Option<Secret>,
    /// Off by default, since many PLCs refuse any write that carries a timestamp.
    #[serde(default)]
    pub write_timestamps: bool,
    silence_timeout: Option<Span>,
    channel_lifetime: Option<Span>,
}

#[derive(Deserialize, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
enum Trust {
    #[default]
    FirstUse,
    Strict,
}

impl ProviderSettings {
    pub fn profile(&self, strict_trust: bool) -> Result<Profile> {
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
        let at_least_a_second = |name: &str, span: Option<Span>, default: u64| match span {
            Some(Span(span)) if span < Duration::from_secs(1) => {
                Err(Error::invalid(format!("{name}: the least is 1s")))
            }
            span => Ok(span.map_or(Duration::from_secs(default), |span| span.0)),
        };
        Ok(Profile {
            target,
            security: Security {
                policy: self.security_policy,
                mode: self.security_mode,
                user: self.user()?,
                strict: strict_trust || self.trust == Trust::Strict,
                server_name: self.server_name.clone(),
            },
            silence_timeout: at_least_a_second("silenceTimeout", self.silence_timeout, 8)?,
            channel_lifetime: at_least_a_second("channelLifetime", self.channel_lifetime, 3600)?,
        })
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
        user.identity().map(|_| user)
    }
}
