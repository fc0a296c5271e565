//! Bearer tokens: one from the settings, or those of Microsoft Entra's client-credentials flow.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{
    Error, ErrorKind, Host, Path, Result, Secret, Settings, Shape, Target, excerpt, parse_settings,
};
use spokewise_net::{ClientTls, http};
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::answer::asking_to_wait;

const AUTHORITY: &str = "https://login.microsoftonline.com";
const SCOPE: &str = "https://digitaltwins.azure.net/.default";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub enum Tokens {
    Given(Option<Secret>),
    Entra(Box<Entra>),
}

pub struct Entra {
    client: reqwest::Client,
    url: String,
    form: Secret,
    /// The last answer, when to ask again, and when its token expires.
    cached: tokio::sync::Mutex<Option<(Result<Secret>, Instant, Instant)>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct TokenSettings {
    /// In the place of `tenantId`, `clientId` and `clientSecret`. It is never renewed.
    access_token: Option<Secret>,
    /// Of Microsoft Entra.
    tenant_id: Option<String>,
    /// Of the application that is registered with Microsoft Entra.
    client_id: Option<String>,
    /// Of the application that is registered with Microsoft Entra.
    client_secret: Option<Secret>,
    /// Where tokens are fetched.
    #[schemars(extend("default" = AUTHORITY), pattern("^https?://"))]
    authority_url: Option<String>,
}

impl Tokens {
    pub fn shape() -> Shape {
        Shape::from_type::<TokenSettings>()
    }

    /// Removes the credentials' keys from `settings`, and parses them.
    pub async fn take(
        host: &Arc<dyn Host>,
        settings: &mut Settings,
        tls: &ClientTls,
    ) -> Result<Self> {
        let keys = ["accessToken", "tenantId", "clientId", "clientSecret", "authorityUrl"];
        let written = parse_settings(
            &keys.into_iter().filter_map(|key| settings.remove_entry(key)).collect(),
        )?;
        let (tenant, id, secret, authority) = match written {
            TokenSettings {
                access_token,
                tenant_id: None,
                client_id: None,
                client_secret: None,
                authority_url: None,
            } => {
                return Ok(Self::Given(access_token));
            }
            TokenSettings {
                access_token: None,
                tenant_id: Some(tenant),
                client_id: Some(id),
                client_secret: Some(secret),
                authority_url,
            } => (tenant, id, secret, authority_url),
            _ => {
                return Err(Error::invalid(
                    "give tenantId, clientId and clientSecret together, or else accessToken",
                ));
            }
        };
        let target = Target::parse(authority.as_deref().unwrap_or(AUTHORITY), http::SCHEMES)
            .map_err(|error| error.at("authorityUrl"))?;
        host.permit_target(&target).await.map_err(|error| error.at("authorityUrl"))?;
        let tls = if target.scheme == "https" { tls.config(true)? } else { None };
        let fields = [
            ("grant_type", "client_credentials"),
            ("client_id", &id),
            ("client_secret", secret.reveal()),
            ("scope", SCOPE),
        ];
        Ok(Self::Entra(Box::new(Entra {
            client: http::client(host, &target, tls.as_deref())?,
            url: format!(
                "{}{}",
                target.to_string().trim_end_matches('/'),
                Path::new([&*tenant, "oauth2", "v2.0", "token"])
            ),
            form: Secret::new(
                url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish(),
            ),
            cached: Default::default(),
        })))
    }

    /// Returns a token. `refused` is one that Azure has just refused, and must be replaced.
    pub async fn get(&self, runtime: &Handle, refused: Option<&Secret>) -> Result<Option<Secret>> {
        let entra = match self {
            Self::Given(token) => return Ok(token.clone()),
            Self::Entra(entra) => entra,
        };
        let (mut cached, now) = (entra.cached.lock().await, Instant::now());
        cached.take_if(|(token, ..)| refused.is_some() && token.as_ref().ok() == refused);
        let next = match cached.clone() {
            Some(fresh) if now < fresh.1 => fresh,
            old => match (entra.ask(runtime).await, old) {
                (Ok((token, lifetime)), _) => {
                    (Ok(token), now + lifetime.mul_f32(0.75), now + lifetime)
                }
                // The old token is used until it expires.
                (Err(error), Some((Ok(token), _, expiry))) if Instant::now() < expiry => {
                    (Ok(token), expiry.min(next_attempt(&error)), expiry)
                }
                (Err(error), _) => (Err(error.clone()), next_attempt(&error), now),
            },
        };
        cached.insert(next).0.clone().map(Some)
    }
}

fn next_attempt(refusal: &Error) -> Instant {
    Instant::now() + refusal.retry_after().unwrap_or_default().max(RETRY_DELAY)
}

impl Entra {
    async fn ask(&self, runtime: &Handle) -> Result<(Secret, Duration)> {
        let request = self
            .client
            .post(&self.url)
            .timeout(REQUEST_TIMEOUT)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        let no_token = |why: String| {
            ErrorKind::Unavailable.because(format!("there is no token from Microsoft Entra: {why}"))
        };
        let sent =
            http::send(runtime, request.body(self.form.reveal().to_owned()), false, 1 << 20).await;
        let answer = sent.map_err(|error| no_token(error.detail))?;
        let document: serde_json::Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        let lifetime = document["expires_in"]
            .as_u64()
            .or_else(|| document["expires_in"].as_str()?.parse().ok());
        match (document["access_token"].as_str(), lifetime) {
            (Some(token), Some(seconds)) => {
                Ok((Secret::new(token), Duration::from_secs(seconds.clamp(1, 86_400))))
            }
            // The error's description is left out, because it may quote the secret that was sent.
            _ => Err(no_token(format!(
                "it answered {} with {}{}",
                answer.status,
                excerpt(document["error"].as_str().unwrap_or("no token")),
                document["error_codes"][0]
                    .as_u64()
                    .map(|code| format!(", AADSTS{code}"))
                    .unwrap_or_default()
            ))),
        }
        .map_err(|error| asking_to_wait(error, http::retry_after(&answer.headers)))
    }
}
