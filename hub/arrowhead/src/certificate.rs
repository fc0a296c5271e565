//! Certificates as Arrowhead reads them: `<system>.<cloud>.<operator>.arrowhead.eu`.

use std::sync::Arc;

use actix_web::HttpRequest;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use spokewise_core::{Error, ErrorKind, Result, Settings, excerpt};
use spokewise_net::{ClientCertificate, Credentials};

/// The hub's certificate, which it presents to the other systems of the cloud.
pub struct Certificate {
    pub client: Arc<rustls::ClientConfig>,
    /// The public key as DER, in base64.
    pub public_key: String,

    /// The same credentials, as a provider's settings.
    pub as_settings: Settings,
    common_name: String,
}

/// A system of the hub's own local cloud.
pub struct Member {
    pub system: String,
    pub profile: Option<String>,
}

impl Certificate {
    pub fn new(credentials: &Credentials) -> Result<Self> {
        let client = Arc::new(credentials.client_config()?);
        let build = || {
            let key = credentials.key.as_ref()?.private_key_to_pem_pkcs8().ok()?;
            let [chain, roots] = [&credentials.chain, &credentials.roots].map(|all| {
                all.iter().filter_map(|certificate| certificate.to_pem().ok()).flatten().collect()
            });
            let texts =
                [("clientCertificate", chain), ("clientKey", key), ("caCertificate", roots)]
                    .into_iter()
                    .filter(|(_, pem)| !pem.is_empty())
                    .map(|(key, pem)| (key.to_owned(), String::from_utf8_lossy(&pem).into()));
            let subject = ClientCertificate::of(&credentials.chain.first()?.to_der().ok()?)?;
            Some(Self {
                client,
                public_key: BASE64_STANDARD.encode(credentials.public_key_der()?),
                as_settings: texts.collect(),
                common_name: subject.common_name.unwrap_or_default(),
            })
        };
        build().ok_or_else(|| Error::invalid("the hub's certificate cannot be used as a client's"))
    }

    /// Fails unless the certificate names this system. The core takes the system's name from the
    /// certificate and ignores the setting.
    pub fn check_name(&self, system_name: &str) -> Result<()> {
        match split(&self.common_name) {
            Some((system, _)) if is_same_system(system, system_name) => Ok(()),
            _ => Err(Error::invalid(format!(
                "the certificate's common name is {}, and must be \
                 {system_name}.<cloud>.<operator>.arrowhead.eu to match systemName",
                excerpt(&self.common_name)
            ))),
        }
    }

    pub fn member(&self, request: &HttpRequest) -> Result<Member> {
        let absent = || ErrorKind::Unauthenticated.because("this needs a client certificate");
        let presented = spokewise_http_server::client_certificate(request).ok_or_else(absent)?;
        let (name, profile) = (presented.common_name.unwrap_or_default(), presented.dn_qualifier);
        match split(&name).zip(split(&self.common_name)) {
            Some(((system, cloud), (_, own_cloud))) if cloud.eq_ignore_ascii_case(own_cloud) => {
                Ok(Member { system: system.to_owned(), profile })
            }
            _ => Err(ErrorKind::Denied
                .because(format!("{} is not a system of this local cloud", excerpt(&name)))),
        }
    }
}

/// Splits a common name into the system and its cloud.
fn split(common_name: &str) -> Option<(&str, &str)> {
    let has_five_labels =
        common_name.split('.').count() == 5 && !common_name.split('.').any(str::is_empty);
    common_name.split_once('.').filter(|_| has_five_labels)
}

/// A certificate may spell `MyTranslator` as `my-translator`, since host names have no case.
pub fn is_same_system(label: &str, name: &str) -> bool {
    let capitalised = label.split('-').flat_map(|word| {
        let mut letters = word.chars();
        letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters)
    });
    // Arrowhead 4 stores names in lower case, and ignores the case in the certificate.
    capitalised.eq(name.chars()) || label.to_ascii_lowercase() == name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_spellings_of_the_same_name_match() {
        for same in ["TranslationManager", "translation-manager"] {
            assert!(is_same_system(same, "TranslationManager"), "{same}");
        }
        for other in ["Translationmanager", "trans-lation-manager", "TranslationManager2"] {
            assert!(!is_same_system(other, "TranslationManager"), "{other}");
        }
        assert!(is_same_system("Translator", "translator"));
        assert_eq!(split("a.b.c.arrowhead.eu"), Some(("a", "b.c.arrowhead.eu")));
        assert_eq!(split("b.c.arrowhead.eu").or(split(".b.c.arrowhead.eu")), None);
    }
}
