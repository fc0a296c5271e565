use std::sync::{Arc, LazyLock};

use rustls::client::WantsClientCert;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};
use serde::Deserialize;
use spokewise_core::{Error, ErrorKind, Result, Secret, Settings, parse_settings};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// The TLS settings of an outgoing connection. Each is PEM text, never the name of a file, so that
/// no caller can make the hub read one.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientTls {
    ca_certificate: Option<String>,
    client_certificate: Option<String>,
    client_key: Option<Secret>,
}

impl ClientTls {
    /// Takes its own keys out of `settings`.
    pub fn take(settings: &mut Settings) -> Result<Self> {
        let keys = ["caCertificate", "clientCertificate", "clientKey"];
        parse_settings(&keys.into_iter().filter_map(|key| settings.remove_entry(key)).collect())
    }

    /// For a library that insists on TLS settings where there is no TLS.
    pub(crate) fn trusting_nobody() -> Result<ClientConfig> {
        Ok(trusting(RootCertStore::empty().into())?.with_no_client_auth())
    }

    /// `None` for a URL without TLS, where any of these settings would be a false comfort.
    pub fn config(&self, url_has_tls: bool) -> Result<Option<Arc<ClientConfig>>> {
        if !url_has_tls {
            let any_given = self.ca_certificate.is_some()
                || self.client_certificate.is_some()
                || self.client_key.is_some();
            return if any_given {
                Err(Error::invalid("certificates are given, and the URL's scheme has no TLS"))
            } else {
                Ok(None)
            };
        }
        let roots = match &self.ca_certificate {
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                for authority in certificates("caCertificate", pem)? {
                    roots
                        .add(authority)
                        .map_err(|fault| Error::invalid(format!("caCertificate: {fault}")))?;
                }
                Arc::new(roots)
            }
            None => SYSTEM_ROOTS.clone(),
        };
        let builder = trusting(roots)?;
        Ok(Some(Arc::new(match (&self.client_certificate, &self.client_key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(chain), Some(key)) => {
                let key = PrivateKeyDer::from_pem_slice(key.reveal().as_bytes());
                let key = key.map_err(|_| {
                    Error::invalid("clientKey: not an unencrypted private key in PEM")
                })?;
                let config =
                    builder.with_client_auth_cert(certificates("clientCertificate", chain)?, key);
                config.map_err(|fault| {
                    Error::invalid(format!("clientCertificate and clientKey: {fault}"))
                })?
            }
            _ => return Err(Error::invalid("give clientCertificate and clientKey together")),
        })))
    }
}

fn trusting(roots: Arc<RootCertStore>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let builder =
        ClientConfig::builder_with_provider(cryptography()).with_safe_default_protocol_versions();
    Ok(builder
        .map_err(|fault| ErrorKind::Internal.because(fault.to_string()))?
        .with_root_certificates(roots))
}

fn certificates(key: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| Error::invalid(format!("{key}: not the text of a certificate in PEM")))
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, and builds minutes faster than aws-lc"
)]
fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
