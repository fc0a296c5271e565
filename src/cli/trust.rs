//! The TLS settings with which a command reaches a hub.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use spokewise_core::{Error, Secret};
use spokewise_net::Credentials;
use spokewise_settings::{Settings, variable};

use super::arguments::Identity;
use super::failure::{Done, Failure, read_file};

/// How the hub's certificate is verified.
pub enum Trust {
    Authority(PathBuf),
    /// Only the certificate in the hub's settings. Its names are ignored: it seldom names loopback.
    Pinned(PathBuf),
    System,
    /// Any certificate. A health check sends no secret, and must not fail during a renewal.
    Anyone,
}

pub fn config(trust: Trust, identity: Option<&Identity>, hub: &Settings) -> Done<ClientConfig> {
    let mut credentials = identity.map(identify).transpose()?.unwrap_or_default();
    let certificate = match trust {
        Trust::System => return Ok(credentials.client_config()?),
        Trust::Authority(file) => {
            let authorities = read_file(&file)?;
            credentials.trust(&authorities, key_password().as_ref()).map_err(at(&file))?;
            return Ok(credentials.client_config()?);
        }
        Trust::Pinned(file) => {
            let password =
                hub.tls_password.as_ref().map(|password| hub.secrets.token(password, true));
            // Only a PKCS#12 file needs it, and says so if it is missing.
            let (password, mut chain) = (password.and_then(Result::ok), Credentials::default());
            chain.trust(&read_file(&file)?, password.as_ref()).map_err(at(&file))?;
            Some(chain.roots.first().and_then(|root| root.to_der().ok()).unwrap_or_default())
        }
        Trust::Anyone => None,
    };
    let mut config = credentials.client_config()?;
    let algorithms = config.crypto_provider().signature_verification_algorithms;
    config
        .dangerous()
        .set_certificate_verifier(Arc::new(PinnedVerifier { certificate, algorithms }));
    Ok(config)
}

fn identify(identity: &Identity) -> Done<Credentials> {
    let or_variable =
        |flag: &Option<PathBuf>, name| flag.clone().or_else(|| variable(name).map(PathBuf::from));
    let certificate = or_variable(&identity.client_certificate, "SPOKEWISE_CLIENT_CERTIFICATE");
    let key = or_variable(&identity.client_key, "SPOKEWISE_CLIENT_KEY");
    let mut credentials = Credentials::default();
    match (certificate, key) {
        (None, None) => {}
        (None, Some(_)) => return Err(Failure::usage("--client-key needs --client-certificate")),
        (Some(file), key) => {
            let (chain, key) = (read_file(&file)?, key.as_deref().map(read_file).transpose()?);
            let password = key_password();
            credentials.identify(&chain, key.as_deref(), password.as_ref()).map_err(at(&file))?;
        }
    }
    Ok(credentials)
}

fn key_password() -> Option<Secret> {
    variable("SPOKEWISE_CLIENT_KEY_PASSWORD").map(Secret::new)
}

fn at(file: &Path) -> impl Fn(Error) -> Error {
    move |error| error.at(file.display())
}

/// Accepts the server that has this certificate's key. Without a certificate, accepts any server.
#[derive(Debug)]
struct PinnedVerifier {
    certificate: Option<Vec<u8>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for PinnedVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.certificate.as_ref().is_none_or(|pinned| pinned[..] == presented[..]) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
