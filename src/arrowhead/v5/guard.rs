//! Who may manage bridges: the TranslationManager, by the policy that the hub has registered.

use std::sync::Arc;

use actix_web::HttpRequest;
use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockDecryptMut, KeyIvInit};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use parking_lot::Mutex;
use rand::distr::{Alphanumeric, SampleString};
use serde::{Deserialize, Serialize};
use serde_json::json;
use spokewise_core::{Error, ErrorKind, Host, Path, Result, Scope, Secret, Storage, Timestamp};

use super::core::{Core, CoreOperation};
use super::{MANAGER, SERVICE};
use crate::arrowhead::certificate::is_same_system;
use crate::arrowhead::peer::{accepted, document};
use crate::arrowhead::settings::Policy;
use crate::arrowhead::{Cloud, wire};

const STORED_AS: &str = "tokenKey";
/// The manager aborts a bridge with the token that it got before, under an earlier vector.
const VECTORS_KEPT: usize = 16;

const GRANT: CoreOperation = authorization("authorization", "grant", ("POST", "/grant"));
const REGISTER_KEY: CoreOperation =
    authorization("authorizationToken", "register-encryption-key", ("POST", "/encryption-key"));
const VERIFY: CoreOperation =
    authorization("authorizationToken", "verify", ("GET", "/token/verify"));

const fn authorization(
    service: &'static str,
    name: &'static str,
    usual: (&'static str, &'static str),
) -> CoreOperation {
    CoreOperation { system: "ConsumerAuthorization", service, name, usual }
}

/// A self-contained token is unsigned, so only its encryption shows that the core made it.
pub struct TokenKey {
    storage: Arc<dyn Storage>,
    cipher: Mutex<Cipher>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Cipher {
    key: Secret,
    /// The newest first.
    vectors: Vec<[u8; 16]>,
}

impl TokenKey {
    pub async fn load(host: &dyn Host, is_needed: bool) -> Result<Self> {
        let storage = host.storage(Scope::Shared("arrowhead"))?;
        let stored = if is_needed { storage.load().await? } else { Vec::new() };
        let stored = stored.into_iter().find(|(key, _)| key == STORED_AS);
        let cipher =
            stored.and_then(|(_, text)| serde_json::from_str(&text).ok()).unwrap_or_else(|| {
                Cipher {
                    key: Secret::new(Alphanumeric.sample_string(&mut rand::rng(), 32)),
                    vectors: Vec::new(),
                }
            });
        Ok(Self { storage, cipher: cipher.into() })
    }

    async fn register(&self, cloud: &Cloud, core: &Core) -> Result<()> {
        let mut cipher = self.cipher.lock().clone();
        let body = json!({"key": cipher.key, "algorithm": "AES/CBC/PKCS5Padding"});
        let answer = accepted(core.ask(cloud, &REGISTER_KEY, "", Some(&body)).await?)?;
        let vector =
            BASE64_STANDARD.decode(String::from_utf8_lossy(&answer.body).trim().trim_matches('"'));
        let vector = vector.ok().and_then(|bytes| bytes.try_into().ok());
        cipher.vectors.insert(
            0,
            vector.ok_or_else(|| ErrorKind::Failed.because("it gave no initialization vector"))?,
        );
        cipher.vectors.truncate(VECTORS_KEPT);
        self.storage.change(vec![(STORED_AS.to_owned(), Some(json!(cipher).to_string()))]).await?;
        *self.cipher.lock() = cipher;
        Ok(())
    }

    /// The token's fields. Every way to fail looks the same, so that none tells of the padding.
    fn open(&self, token: &str) -> Option<[String; 7]> {
        let (Cipher { key, vectors }, sealed) =
            (self.cipher.lock().clone(), BASE64_STANDARD.decode(token).ok()?);
        vectors.iter().find_map(|vector| {
            let decryptor =
                cbc::Decryptor::<aes::Aes256>::new_from_slices(key.reveal().as_bytes(), vector)
                    .ok()?;
            let mut buffer = sealed.clone();
            let encoded =
                str::from_utf8(decryptor.decrypt_padded_mut::<Pkcs7>(&mut buffer).ok()?).ok()?;
            let text = String::from_utf8(
                BASE64_URL_SAFE_NO_PAD.decode(encoded.trim_end_matches('=')).ok()?,
            )
            .ok()?;
            text.split('|').map(str::to_owned).collect::<Vec<_>>().try_into().ok()
        })
    }
}

/// Lets the manager use the service. False if the cloud has no authorization, and none is needed.
pub async fn arrange(cloud: &Cloud, core: &Core) -> Result<bool> {
    let policy = cloud.settings.policy;
    let rule = json!({
        "cloud": "LOCAL", "targetType": "SERVICE_DEF", "target": SERVICE,
        "defaultPolicy": {"policyType": "WHITELIST", "policyList": [MANAGER]},
    });
    match core.ask(cloud, &GRANT, "", Some(&rule)).await {
        Err(error) if error.kind == ErrorKind::NotFound => {
            return match policy {
                Policy::None | Policy::Certificate => Ok(false),
                _ => Err(error.at("tokens cannot be checked, and the policy is not NONE")),
            };
        }
        answer => answer.and_then(accepted).map_err(|error| error.at("granting access"))?,
    };
    if policy == Policy::SelfContainedToken {
        cloud
            .v5
            .token_key
            .register(cloud, core)
            .await
            .map_err(|error| error.at("registering the token key"))?;
    }
    Ok(true)
}

pub async fn admit(cloud: &Cloud, request: &HttpRequest) -> Result<()> {
    let token = || spokewise_http::bearer_token(request).ok_or_else(unauthenticated);

    let is_manager = match cloud.settings.policy {
        Policy::None => return wire::admit_operator(request).await,
        Policy::Certificate => {
            let member = cloud.certificate.as_ref().ok_or_else(unauthenticated)?.member(request)?;
            is_same_system(&member.system, MANAGER)
                && matches!(member.profile.as_deref(), Some("sy" | "op"))
        }
        Policy::SelfContainedToken => {
            let fields = cloud.v5.token_key.open(token()?.reveal()).ok_or_else(unauthenticated)?;
            let [from, consumer, provider, service, _scope, kind, expiry] =
                fields.each_ref().map(String::as_str);
            if !expiry.is_empty()
                && !expiry.parse().is_ok_and(|expiry: Timestamp| expiry > Timestamp::now())
            {
                return Err(ErrorKind::Denied.because("the token has expired"));
            }
            [from, consumer, provider, service, kind]
                == ["LOCAL", MANAGER, &cloud.settings.system_name, SERVICE, "SERVICE_DEF"]
        }
        Policy::TimeLimitedToken | Policy::UsageLimitedToken => verify(cloud, &token()?).await?,
    };
    let other = || {
        ErrorKind::Denied
            .because(format!("only this cloud's {MANAGER} may use this hub's {SERVICE}"))
    };
    is_manager.then_some(()).ok_or_else(other)
}

/// Asks the core about an opaque token.
async fn verify(cloud: &Cloud, token: &Secret) -> Result<bool> {
    let core = cloud.v5.core.get().ok_or_else(Error::shutdown)?;
    // Dots alone would be a step in the path, and not a segment of it.
    if token.reveal().trim_matches('.').is_empty() || token.reveal().len() > 1024 {
        return Err(unauthenticated());
    }
    let unverified = |error: Error| {
        ErrorKind::Unavailable.because(format!("the token cannot be verified: {error}"))
    };
    let answer = core
        .ask(cloud, &VERIFY, &Path::new([token.reveal()]).to_string(), None)
        .await
        .map_err(unverified)?;
    // The core's own words may quote the token.
    if !answer.status.is_success() && answer.status != 400 {
        return Err(unverified(Error::invalid(format!("the core answered {}", answer.status))));
    }
    let said = document(&answer)
        .ok()
        .filter(|said| said["verified"] == true)
        .ok_or_else(unauthenticated)?;
    Ok(said["consumerCloud"].as_str().is_none_or(|cloud| cloud == "LOCAL")
        && [&said["consumer"], &said["targetType"], &said["target"]]
            == [MANAGER, "SERVICE_DEF", SERVICE])
}

fn unauthenticated() -> Error {
    ErrorKind::Unauthenticated.because("this needs a token from the cloud's ConsumerAuthorization")
}
