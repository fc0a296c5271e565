//! Checks that only the TranslationManager manages bridges, by the policy that the hub registered.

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
use crate::certificate::is_same_system;
use crate::peer::{document, require_done, require_success};
use crate::settings::Policy;
use crate::{Cloud, handler};

const STORAGE_KEY: &str = "tokenKey";
/// Old vectors are kept because the manager aborts a bridge with a token that it got earlier.
const MAX_VECTORS: usize = 16;

const GRANT: CoreOperation = authorization("authorization", "grant", ("POST", "/grant"));
const REGISTER_KEY: CoreOperation =
    authorization("authorizationToken", "register-encryption-key", ("POST", "/encryption-key"));
const VERIFY: CoreOperation =
    authorization("authorizationToken", "verify", ("GET", "/token/verify"));

const fn authorization(
    service: &'static str,
    name: &'static str,
    default_route: (&'static str, &'static str),
) -> CoreOperation {
    CoreOperation { system: "ConsumerAuthorization", service, name, default_route }
}

/// A self-contained token is unsigned, so only its encryption shows that the core made it.
pub struct TokenKey {
    storage: Arc<dyn Storage>,
    cipher: Mutex<Cipher>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Cipher {
    key: Secret,
    /// The initialization vectors, newest first.
    vectors: Vec<[u8; 16]>,
}

impl TokenKey {
    pub async fn load(host: &dyn Host, is_needed: bool) -> Result<Self> {
        let storage = host.storage(Scope::Shared("arrowhead"))?;
        let stored = if is_needed { storage.load().await? } else { Vec::new() };
        let stored = stored.into_iter().find(|(key, _)| key == STORAGE_KEY);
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
        let answer = require_success(core.call(cloud, &REGISTER_KEY, "", Some(&body)).await?)?;
        let vector =
            BASE64_STANDARD.decode(String::from_utf8_lossy(&answer.body).trim().trim_matches('"'));
        let vector = vector.ok().and_then(|bytes| bytes.try_into().ok());
        cipher.vectors.insert(
            0,
            vector.ok_or_else(|| ErrorKind::Failed.because("it gave no initialization vector"))?,
        );
        cipher.vectors.truncate(MAX_VECTORS);
        self.storage
            .change(vec![(STORAGE_KEY.to_owned(), Some(json!(cipher).to_string()))])
            .await?;
        *self.cipher.lock() = cipher;
        Ok(())
    }

    /// Returns the token's fields. All failures look the same, so that none reveals a padding
    /// error.
    fn decrypt(&self, token: &str) -> Option<[String; 7]> {
        let (Cipher { key, vectors }, encrypted) =
            (self.cipher.lock().clone(), BASE64_STANDARD.decode(token).ok()?);
        vectors.iter().find_map(|vector| {
            let decryptor =
                cbc::Decryptor::<aes::Aes256>::new_from_slices(key.reveal().as_bytes(), vector)
                    .ok()?;
            let mut buffer = encrypted.clone();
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

/// Grants the manager access to the service. Returns false if the cloud has no authorization system
/// and the policy needs none.
pub async fn grant_access(cloud: &Cloud, core: &Core) -> Result<bool> {
    let policy = cloud.settings.policy;
    let rule = json!({
        "cloud": "LOCAL", "targetType": "SERVICE_DEF", "target": SERVICE,
        "defaultPolicy": {"policyType": "WHITELIST", "policyList": [MANAGER]},
    });
    match core.call(cloud, &GRANT, "", Some(&rule)).await {
        Err(error) if error.kind == ErrorKind::NotFound => {
            return match policy {
                Policy::None | Policy::Certificate => Ok(false),
                _ => Err(error.at("tokens cannot be checked, and the policy is not NONE")),
            };
        }
        answer => answer.and_then(require_done).map_err(|error| error.at("granting access"))?,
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
    let token = || spokewise_http_server::bearer_token(request).ok_or_else(unauthenticated);

    let is_manager = match cloud.settings.policy {
        Policy::None => return handler::admit_operator(request).await,
        Policy::Certificate => {
            let member = cloud.certificate.as_ref().ok_or_else(unauthenticated)?.member(request)?;
            is_same_system(&member.system, MANAGER)
                && matches!(member.profile.as_deref(), Some("sy" | "op"))
        }
        Policy::SelfContainedToken => {
            let fields =
                cloud.v5.token_key.decrypt(token()?.reveal()).ok_or_else(unauthenticated)?;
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
    // A token of dots alone would be read as a relative step in the URL's path.
    if token.reveal().trim_matches('.').is_empty() || token.reveal().len() > 1024 {
        return Err(unauthenticated());
    }
    let unverified = |error: Error| {
        ErrorKind::Unavailable.because(format!("the token cannot be verified: {error}"))
    };
    let answer = core
        .call(cloud, &VERIFY, &Path::new([token.reveal()]).to_string(), None)
        .await
        .map_err(unverified)?;
    // The core's message may quote the token, so only its status is passed on.
    if !answer.status.is_success() && answer.status != 400 {
        return Err(unverified(Error::invalid(format!("the core answered {}", answer.status))));
    }
    let verdict = document(&answer)
        .ok()
        .filter(|verdict| verdict["verified"] == true)
        .ok_or_else(unauthenticated)?;
    Ok(verdict["consumerCloud"].as_str().is_none_or(|cloud| cloud == "LOCAL")
        && [&verdict["consumer"], &verdict["targetType"], &verdict["target"]]
            == [MANAGER, "SERVICE_DEF", SERVICE])
}

fn unauthenticated() -> Error {
    ErrorKind::Unauthenticated.because("this needs a token from the cloud's ConsumerAuthorization")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::cloud;
    use actix_web::test::TestRequest;
    use aes::cipher::BlockEncryptMut;

    const OLD_VECTOR: [u8; 16] = [1; 16];

    /// Presents a token that was encrypted with `vector` to a hub that knows two vectors.
    async fn present(consumer: &str, expiry: &str, vector: [u8; 16]) -> Result<(), ErrorKind> {
        let cloud = cloud(json!({"registry": "http://127.0.0.1"})).await;
        cloud.v5.token_key.cipher.lock().vectors = vec![[2; 16], OLD_VECTOR];
        let key = cloud.v5.token_key.cipher.lock().key.clone();
        let fields = format!("LOCAL|{consumer}|Spokewise|{SERVICE}||SERVICE_DEF|{expiry}");
        let (text, mut buffer) = (BASE64_URL_SAFE_NO_PAD.encode(fields), [0; 256]);
        let encryptor =
            cbc::Encryptor::<aes::Aes256>::new_from_slices(key.reveal().as_bytes(), &vector)
                .unwrap();
        let token =
            encryptor.encrypt_padded_b2b_mut::<Pkcs7>(text.as_bytes(), &mut buffer).unwrap();
        let header = ("authorization", format!("Bearer {}", BASE64_STANDARD.encode(token)));
        let request = TestRequest::default().insert_header(header).to_http_request();
        admit(&cloud, &request).await.map_err(|error| error.kind)
    }

    #[tokio::test]
    async fn a_token_from_before_the_last_registration_is_admitted() {
        assert_eq!(present(MANAGER, "", OLD_VECTOR).await, Ok(()));
    }

    #[tokio::test]
    async fn a_token_with_an_unknown_vector_is_not_authenticated() {
        assert_eq!(present(MANAGER, "", [0xff; 16]).await, Err(ErrorKind::Unauthenticated));
    }

    #[tokio::test]
    async fn another_systems_token_is_denied() {
        assert_eq!(present("Other", "", OLD_VECTOR).await, Err(ErrorKind::Denied));
    }

    #[tokio::test]
    async fn a_token_is_denied_if_its_expiry_is_past_or_unreadable() {
        assert_eq!(present(MANAGER, "2200-01-01T00:00:00Z", OLD_VECTOR).await, Ok(()));
        for expiry in ["2020-01-01T00:00:00Z", "soon"] {
            assert_eq!(present(MANAGER, expiry, OLD_VECTOR).await, Err(ErrorKind::Denied));
        }
    }
}
