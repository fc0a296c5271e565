//! Certificates and keys, from PEM or PKCS#12.

use std::sync::{Arc, LazyLock};

use openssl::pkcs12::{ParsedPkcs12_2, Pkcs12};
use openssl::pkey::{PKey, Private};
use openssl::x509::X509;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use spokewise_core::{Error, Result, Secret};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// Our certificate and key, if we have them, and the authorities that we trust.
#[derive(Clone, Default)]
pub struct Credentials {
    /// Our own certificate comes first.
    pub chain: Vec<X509>,
    pub key: Option<PKey<Private>>,
    /// If there are none, a client trusts what the system does, and a server asks for no
    /// certificate.
    pub roots: Vec<X509>,
}

/// The text of a PEM file as libraries take it, whatever an editor or PowerShell has saved it as.
/// PEM is ASCII, so byte-order marks and the zeros of UTF-16 can be dropped.
pub fn pem_text(file: &[u8]) -> Option<String> {
    let letters = file.iter().filter(|byte| matches!(byte, 1..=127)).map(|byte| char::from(*byte));
    let text = letters.collect::<String>().replace("\r\n", "\n");
    let lines = text.contains("-----BEGIN").then(|| text.split(['\r', '\n']))?;
    // Two files that were joined may have no line end between them.
    let text: String = lines.flat_map(|line| [line.trim(), "\n"]).collect();
    Some(text.replace("----------BEGIN", "-----\n-----BEGIN"))
}

fn pkcs12(bytes: &[u8], password: Option<&Secret>) -> Option<ParsedPkcs12_2> {
    // Java's key stores were long encrypted with RC2.
    static LEGACY: LazyLock<Option<openssl::provider::Provider>> =
        LazyLock::new(|| openssl::provider::Provider::try_load(None, "legacy", true).ok());
    let password = password.map_or("", Secret::reveal);
    let parse = || Pkcs12::from_der(bytes).ok()?.parse2(password).ok();
    (!password.contains('\0')).then(|| parse().or_else(|| LEGACY.as_ref().and_then(|_| parse())))?
}

fn certificates(bytes: &[u8], password: Option<&Secret>) -> Result<Vec<X509>> {
    let stored = || {
        pkcs12(bytes, password)
            .map(|store| store.cert.into_iter().chain(store.ca.into_iter().flatten()).collect())
    };
    let all = if let Some(pem) = pem_text(bytes) {
        X509::stack_from_pem(pem.as_bytes()).ok()
    } else {
        X509::from_der(bytes).ok().map(|one| vec![one]).or_else(stored)
    };
    all.filter(|all| !all.is_empty())
        .ok_or_else(|| Error::invalid("not a certificate in PEM, or in PKCS#12 with this password"))
}

fn ders(all: &[X509]) -> Vec<CertificateDer<'static>> {
    all.iter().filter_map(|certificate| Some(certificate.to_der().ok()?.into())).collect()
}

fn unusable(fault: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the certificate or its key cannot be used: {fault}"))
}

impl Credentials {
    /// `certificate` may hold the key too, as PKCS#12 does.
    pub fn identify(
        &mut self,
        certificate: &[u8],
        key: Option<&[u8]>,
        password: Option<&Secret>,
    ) -> Result<()> {
        let (chain, key) = (certificates(certificate, password)?, key.unwrap_or(certificate));
        // A passphrase is always given, or OpenSSL would ask for one at the terminal.
        let passphrase = password.map_or("", Secret::reveal).replace('\0', "");
        let key = match pem_text(key) {
            Some(pem) => {
                PKey::private_key_from_pem_passphrase(pem.as_bytes(), passphrase.as_bytes()).ok()
            }
            None => pkcs12(key, password).and_then(|store| store.pkey),
        };
        let key = key.ok_or_else(|| {
            Error::invalid(
                "there is no private key in PEM or PKCS#12 that opens with this password",
            )
        })?;
        if !chain[0].public_key().is_ok_and(|public| public.public_eq(&key)) {
            return Err(Error::invalid("the key does not belong to the certificate"));
        }
        (self.chain, self.key) = (chain, Some(key));
        Ok(())
    }

    pub fn trust(&mut self, authorities: &[u8], password: Option<&Secret>) -> Result<()> {
        certificates(authorities, password).map(|all| self.roots = all)
    }

    /// Our SubjectPublicKeyInfo.
    pub fn public_key_der(&self) -> Option<Vec<u8>> {
        self.key.as_ref()?.public_key_to_der().ok()
    }

    fn private_key(&self) -> Result<Option<PrivateKeyDer<'static>>> {
        let der = self
            .key
            .as_ref()
            .map(|key| key.private_key_to_pkcs8())
            .transpose()
            .map_err(unusable)?;
        Ok(der.map(|der| PrivateKeyDer::Pkcs8(der.into())))
    }

    fn root_store(&self) -> Result<Arc<RootCertStore>> {
        let mut store = RootCertStore::empty();
        ders(&self.roots).into_iter().try_for_each(|root| store.add(root)).map_err(unusable)?;
        Ok(Arc::new(store))
    }

    pub fn client_config(&self) -> Result<ClientConfig> {
        self.client_trusting(if self.roots.is_empty() {
            SYSTEM_ROOTS.clone()
        } else {
            self.root_store()?
        })
    }

    pub(crate) fn client_trusting(&self, roots: Arc<RootCertStore>) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(unusable)?.with_root_certificates(roots);
        match self.private_key()? {
            Some(key) => builder.with_client_auth_cert(ders(&self.chain), key).map_err(unusable),
            None => Ok(builder.with_no_client_auth()),
        }
    }

    /// A client's certificate must be a trusted one. Each route decides whether it needs one.
    pub fn server_config(&self) -> Result<ServerConfig> {
        let verifier = match self.roots.is_empty() {
            true => WebPkiClientVerifier::no_client_auth(),
            false => {
                WebPkiClientVerifier::builder_with_provider(self.root_store()?, cryptography())
                    .allow_unauthenticated()
                    .build()
                    .map_err(unusable)?
            }
        };
        let key = self.private_key()?.ok_or_else(|| unusable("there is none"))?;
        let builder = ServerConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions();
        builder
            .map_err(unusable)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(ders(&self.chain), key)
            .map_err(unusable)
    }
}

/// A client's verified certificate, and the names in it.
#[derive(Debug, Clone)]
pub struct ClientCertificate {
    pub der: Vec<u8>,
    pub common_name: Option<String>,
    pub dn_qualifier: Option<String>,
}

impl ClientCertificate {
    pub fn of(der: &[u8]) -> Option<Self> {
        let parsed = X509::from_der(der).ok()?;
        let entry = |nid| parsed.subject_name().entries_by_nid(nid).next()?.data().to_string().ok();
        Some(Self {
            der: der.to_vec(),
            common_name: entry(openssl::nid::Nid::COMMONNAME),
            dn_qualifier: entry(openssl::nid::Nid::DNQUALIFIER),
        })
    }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, and builds minutes faster than aws-lc"
)]
fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
