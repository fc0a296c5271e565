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

    /// For a library that insists on TLS settings where there is no TLS.
    pub(crate) fn trusting_nobody() -> Result<ClientConfig> {
        Credentials::default().client_trusting(RootCertStore::empty().into())
    }

    pub fn config(&self, url_has_tls: bool) -> Result<Option<Arc<ClientConfig>>> {
        self.credentials(url_has_tls)?.map(|own| own.client_config().map(Arc::new)).transpose()
    }

    /// `None` for a URL without TLS, where any of these settings would be a false comfort.
    pub fn credentials(&self, url_has_tls: bool) -> Result<Option<Credentials>> {
        let (mut own, password) = (Credentials::default(), self.client_key_password.as_ref());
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
            own.trust(&bytes(text), password).map_err(|error| error.at("caCertificate"))?;
        }
        match (&self.client_certificate, &self.client_key, &self.client_pkcs12) {
            (None, None, None) => {}
            (Some(chain), Some(key), None) => own
                .identify(chain.as_bytes(), Some(key.reveal().as_bytes()), password)
                .map_err(|error| error.at("clientCertificate and clientKey"))?,
            (None, None, Some(both)) => own
                .identify(&bytes(both.reveal()), None, password)
                .map_err(|error| error.at("clientPkcs12"))?,
            _ => {
                return Err(Error::invalid(
                    "give clientCertificate and clientKey together, or else clientPkcs12",
                ));
            }
        }
        Ok(Some(own))
    }
}
