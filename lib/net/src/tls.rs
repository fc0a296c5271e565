use std::sync::Arc;

use base64::Engine;
use rustls::{ClientConfig, RootCertStore};
use schemars::JsonSchema;
use serde::Deserialize;
use spokewise_core::{Error, Result, Secret, Settings, parse_settings};
use utoipa::ToSchema;

use crate::Credentials;

/// The TLS settings of an outgoing connection. Each is its content, never the name of a file, so
/// that no caller can make the hub read one.
#[derive(Deserialize, JsonSchema, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientTls {
    /// With TLS, the authorities to trust in place of the system's: PEM, or PKCS#12 in base64.
    #[schema(value_type = Option<Secret>)]
    #[schemars(with = "Option<Secret>")]
    ca_certificate: Option<String>,
    /// The hub's certificate as a client, in PEM.
    #[schema(value_type = Option<Secret>)]
    #[schemars(with = "Option<Secret>")]
    client_certificate: Option<String>,
    /// The key of `clientCertificate`, in PEM.
    client_key: Option<Secret>,
    /// A client's certificate and its key together, in base64.
    client_pkcs12: Option<Secret>,
    /// For an encrypted key or a PKCS#12 file.
    client_key_password: Option<Secret>,
}

impl ClientTls {
    /// The hub keeps these out of its answers, whatever the spoke.
    pub const SECRETS: &[&str] = &["clientKey", "clientPkcs12", "clientKeyPassword"];
    pub const PUBLIC: &[&str] = &["caCertificate", "clientCertificate"];

    /// Takes its own keys out of `settings`.
    pub fn take(settings: &mut Settings) -> Result<Self> {
        let keys = Self::PUBLIC.iter().chain(Self::SECRETS);
        parse_settings(&keys.filter_map(|key| settings.remove_entry(*key)).collect())
    }

    /// Settings for a library that needs them even when the connection has no TLS.
    pub(crate) fn trusting_nobody() -> Result<ClientConfig> {
        Credentials::default().client_trusting(RootCertStore::empty().into())
    }

    pub fn config(&self, url_has_tls: bool) -> Result<Option<Arc<ClientConfig>>> {
        self.credentials(url_has_tls)?
            .map(|credentials| credentials.client_config().map(Arc::new))
            .transpose()
    }

    /// Returns `None` for a URL without TLS. Certificates are refused there, since they protect
    /// nothing.
    pub fn credentials(&self, url_has_tls: bool) -> Result<Option<Credentials>> {
        let (mut credentials, password) =
            (Credentials::default(), self.client_key_password.as_ref());
        let bytes = |text: &str| {
            base64::prelude::BASE64_STANDARD
                .decode(text.replace(['\r', '\n'], ""))
                .unwrap_or_else(|_| text.into())
        };
        let any_given = self.ca_certificate.is_some()
            || self.client_certificate.is_some()
            || self.client_key.is_some()
            || self.client_pkcs12.is_some();
        if !url_has_tls {
            return if any_given {
                Err(Error::invalid("certificates are given, and the URL's scheme has no TLS"))
            } else {
                Ok(None)
            };
        }
        if let Some(text) = &self.ca_certificate {
            credentials.trust(&bytes(text), password).map_err(|error| error.at("caCertificate"))?;
        }
        match (&self.client_certificate, &self.client_key, &self.client_pkcs12) {
            (None, None, None) => {}
            (Some(chain), Some(key), None) => credentials
                .identify(chain.as_bytes(), Some(key.reveal().as_bytes()), password)
                .map_err(|error| error.at("clientCertificate and clientKey"))?,
            (None, None, Some(both)) => credentials
                .identify(&bytes(both.reveal()), None, password)
                .map_err(|error| error.at("clientPkcs12"))?,
            _ => {
                return Err(Error::invalid(
                    "give clientCertificate and clientKey together, or else clientPkcs12",
                ));
            }
        }
        Ok(Some(credentials))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(pairs: &[(&str, &str)]) -> (ClientTls, Settings) {
        let mut settings =
            pairs.iter().map(|(key, text)| ((*key).into(), (*text).into())).collect();
        (ClientTls::take(&mut settings).unwrap(), settings)
    }

    #[test]
    fn only_the_tls_keys_are_taken_from_the_settings() {
        let (_, rest) = take(&[("url", "x"), ("clientKey", "k"), ("caCertificate", "c")]);
        assert_eq!(rest.keys().collect::<Vec<_>>(), ["url"]);
    }

    #[test]
    fn certificates_are_refused_for_a_url_without_tls() {
        assert!(take(&[]).0.config(false).unwrap().is_none());
        let error = take(&[("caCertificate", "c")]).0.config(false).unwrap_err();
        assert!(error.detail.contains("has no TLS"));
    }

    #[test]
    fn a_key_without_its_certificate_is_refused() {
        let error = take(&[("clientKey", "k")]).0.config(true).unwrap_err();
        assert!(error.detail.starts_with("give clientCertificate and clientKey together"));
    }
}
