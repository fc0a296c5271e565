//! Keys, certificates and ciphers for DTLS.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::SocketAddr;
use std::sync::LazyLock;

use openssl::error::ErrorStack;
use openssl::ex_data::Index;
use openssl::ssl::{
    Ssl, SslContext, SslContextBuilder, SslMethod, SslMode, SslOptions, SslRef,
    SslSessionCacheMode, SslVerifyMode, SslVersion,
};
use spokewise_core::{Error, Result, Secret, Settings, excerpt};
use spokewise_net::Credentials;

/// These lists include the two ciphers that RFC 7252 makes mandatory. Their short tags need
/// security level 0 in OpenSSL 3.2 and later, so the lists themselves must not contain a weak
/// cipher.
const PSK_CIPHERS: &str = "ECDHE-PSK-CHACHA20-POLY1305:PSK-AES256-GCM-SHA384:PSK-AES128-GCM-SHA256:PSK-AES128-CCM:PSK-AES128-CCM8:PSK-AES128-CBC-SHA256";
const CERTIFICATE_CIPHERS: &str =
    "ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE-ECDSA-AES128-CCM:ECDHE-ECDSA-AES128-CCM8";
const KEY_BYTES: std::ops::RangeInclusive<usize> = 1..=64;
const MTU: u32 = 1232;

static PEER: LazyLock<Option<Index<Ssl, SocketAddr>>> = LazyLock::new(|| Ssl::new_ex_index().ok());

/// Pre-shared keys by identity. Each is text, or `hex:` and its bytes.
pub type Keys = BTreeMap<String, Secret>;

#[derive(Clone)]
pub struct Context {
    inner: SslContext,
    pub(super) is_server: bool,
    /// The name that a server's certificate must have.
    host: String,
}

/// Checks the form of `psk` first, because serde's own message would quote a key that is given
/// without its identity.
pub fn require_keys(settings: &Settings) -> Result<()> {
    match settings.get("psk").is_none_or(|psk| psk.as_object().is_some_and(|keys| !keys.is_empty()))
    {
        true => Ok(()),
        false => Err(Error::invalid("psk: must be an object of identities and their keys")),
    }
}

fn key_bytes(identity: &str, key: &Secret) -> Result<Vec<u8>> {
    let byte = |pair: &[u8]| {
        u8::from_str_radix(str::from_utf8(pair).ok().filter(|digits| digits.len() == 2)?, 16).ok()
    };
    let bytes = match key.reveal().strip_prefix("hex:") {
        Some(digits) => digits.as_bytes().chunks(2).map(byte).collect(),
        None => Some(key.reveal().as_bytes().to_vec()),
    };
    let is_valid = |bytes: &Vec<u8>| {
        KEY_BYTES.contains(&bytes.len())
            && (1..=128).contains(&identity.len())
            && !identity.contains('\0')
    };
    bytes.filter(is_valid).ok_or_else(|| {
        Error::invalid(format!("the key of {} must be 1 to 64 bytes, as text or as hex:0a1b, and its identity 1 to 128", excerpt(identity)))
    })
}

fn unusable(fault: ErrorStack) -> Error {
    Error::invalid(format!(
        "DTLS cannot be set up: {}",
        fault.errors().first().and_then(|error| error.reason()).unwrap_or("unknown")
    ))
}

fn builder(
    ciphers: &[&str],
    credentials: Option<&Credentials>,
) -> Result<SslContextBuilder, ErrorStack> {
    let mut builder = SslContext::builder(SslMethod::dtls())?;
    builder.set_min_proto_version(Some(SslVersion::DTLS1_2))?;
    builder.set_options(
        SslOptions::NO_QUERY_MTU | SslOptions::NO_RENEGOTIATION | SslOptions::NO_TICKET,
    );
    builder.set_session_cache_mode(SslSessionCacheMode::OFF);
    builder.set_mode(SslMode::RELEASE_BUFFERS);
    builder.set_security_level(0);
    builder.verify_param_mut().set_auth_level(2);
    builder.set_cipher_list(&ciphers.join(":"))?;
    let Some(Credentials { chain, key, roots }) = credentials else { return Ok(builder) };
    if let Some(((leaf, issuers), key)) = chain.split_first().zip(key.as_ref()) {
        builder.set_certificate(leaf)?;
        builder.set_private_key(key)?;
        issuers.iter().try_for_each(|issuer| builder.add_extra_chain_cert(issuer.clone()))?;
    }
    roots.iter().try_for_each(|root| builder.cert_store_mut().add_cert(root.clone()))?;
    Ok(builder)
}

impl Context {
    /// With keys and no trusted authorities the certificate is not offered, since anyone could then
    /// come in without a key.
    pub fn server(keys: &Keys, credentials: Option<&Credentials>) -> Result<Self> {
        let credentials = credentials.filter(|given| keys.is_empty() || !given.roots.is_empty());
        let ciphers =
            [(!keys.is_empty()).then_some(PSK_CIPHERS), credentials.map(|_| CERTIFICATE_CIPHERS)];
        let ciphers: Vec<_> = ciphers.into_iter().flatten().collect();
        if ciphers.is_empty() {
            return Err(Error::invalid("DTLS needs pre-shared keys, or the hub's tlsCertificate"));
        }
        let mut builder = builder(&ciphers, credentials).map_err(unusable)?;
        if credentials.is_some_and(|given| !given.roots.is_empty()) {
            builder.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
        }
        let keys = keys
            .iter()
            .map(|(identity, key)| Ok((identity.clone().into_bytes(), key_bytes(identity, key)?)));
        let keys = keys.collect::<Result<BTreeMap<_, _>>>()?;
        builder.set_psk_server_callback(move |_, identity, mut out| {
            Ok(identity.and_then(|identity| out.write(keys.get(identity)?).ok()).unwrap_or(0))
        });
        // Cookies keep a forged address from being sent our certificate.
        let secret = rand::random::<[u8; 32]>();
        let cookie = move |ssl: &SslRef| {
            let peer = PEER
                .and_then(|index| ssl.ex_data(index))
                .map(ToString::to_string)
                .unwrap_or_default();
            openssl::sha::sha256(&[&secret, peer.as_bytes()].concat())[..16].to_vec()
        };
        builder.set_options(SslOptions::COOKIE_EXCHANGE);
        builder
            .set_cookie_generate_cb(move |ssl, mut out| Ok(out.write(&cookie(ssl)).unwrap_or(0)));
        builder.set_cookie_verify_cb(move |ssl, given| {
            given.len() == 16 && openssl::memcmp::eq(given, &cookie(ssl))
        });
        Ok(Self { inner: builder.build(), is_server: true, host: String::new() })
    }

    /// A client with a pre-shared key uses no certificates.
    pub fn client(host: &str, keys: &Keys, credentials: &Credentials) -> Result<Self> {
        let has_certificates = !credentials.chain.is_empty() || !credentials.roots.is_empty();
        if keys.len() + usize::from(has_certificates) > 1 {
            return Err(Error::invalid("psk: takes one identity, and no certificates beside it"));
        }
        let ciphers = if keys.is_empty() { CERTIFICATE_CIPHERS } else { PSK_CIPHERS };
        let mut builder = builder(&[ciphers], Some(credentials)).map_err(unusable)?;
        builder.set_verify(SslVerifyMode::PEER);
        if let Some((identity, key)) = keys.first_key_value() {
            let (key, identity) = (key_bytes(identity, key)?, format!("{identity}\0"));
            builder.set_psk_client_callback(move |_, _, mut name, mut out| {
                Ok(name.write_all(identity.as_bytes()).and_then(|()| out.write(&key)).unwrap_or(0))
            });
        } else if credentials.roots.is_empty() {
            builder.set_default_verify_paths().map_err(unusable)?;
        }
        Ok(Self { inner: builder.build(), is_server: false, host: host.to_owned() })
    }

    pub(super) fn session(&self, peer: SocketAddr) -> Result<Ssl, ErrorStack> {
        let mut ssl = Ssl::new(&self.inner)?;
        ssl.set_mtu(MTU)?;
        if self.is_server {
            PEER.iter().for_each(|index| ssl.set_ex_data(*index, peer));
            ssl.set_accept_state();
            return Ok(ssl);
        }
        match self.host.parse() {
            Ok(address) => ssl.param_mut().set_ip(address)?,
            Err(_) => {
                ssl.param_mut().set_host(&self.host).and_then(|()| ssl.set_hostname(&self.host))?
            }
        }
        ssl.set_connect_state();
        Ok(ssl)
    }
}
