//! Which endpoint to use, as which user, and whether to trust the peer.

mod authorities;
mod certificate;
mod choice;
mod keys;
mod pki;
#[cfg(test)]
pub mod samples;
mod trust;

pub use authorities::{Authority, Verdict};
pub use certificate::{Certificate, Role, Standing, documents, leaf_certificate};
pub use choice::{Choice, Step};
pub use keys::{
    OwnIdentity, Peer, Protection, decrypt, encrypt, seal_password, sign, unseal_password,
};
use opcua::crypto::SecurityPolicy;
use opcua::types::MessageSecurityMode;
pub use pki::Pki;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spokewise_core::Secret;

/// From weakest to strongest.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum Policy {
    None,
    Basic128Rsa15,
    Basic256,
    #[serde(alias = "Aes128_Sha256_RsaOaep")]
    Aes128Sha256RsaOaep,
    Basic256Sha256,
    #[serde(alias = "Aes256_Sha256_RsaPss")]
    Aes256Sha256RsaPss,
}

/// From weakest to strongest.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum Mode {
    None,
    Sign,
    SignAndEncrypt,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum User {
    Anonymous,
    Password {
        name: String,
        password: Secret,
    },
    /// The certificate and the key are both in PEM.
    Certificate {
        certificate: String,
        key: Secret,
    },
}

/// The security that a session asks for. Where it leaves the choice open, the strongest is used.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Security {
    pub policy: Option<Policy>,
    pub mode: Option<Mode>,
    pub user: User,
    /// Only certificates on the trust list are accepted, and none is pinned on first use.
    pub strict: bool,
    /// The name to look for in the server's certificate, in place of the URL's host.
    pub server_name: Option<String>,
}

impl Policy {
    fn from_uri(uri: &str) -> Option<Self> {
        Some(match SecurityPolicy::from_uri(uri) {
            SecurityPolicy::None => Self::None,
            SecurityPolicy::Basic128Rsa15 => Self::Basic128Rsa15,
            SecurityPolicy::Basic256 => Self::Basic256,
            SecurityPolicy::Aes128Sha256RsaOaep => Self::Aes128Sha256RsaOaep,
            SecurityPolicy::Basic256Sha256 => Self::Basic256Sha256,
            SecurityPolicy::Aes256Sha256RsaPss => Self::Aes256Sha256RsaPss,
            _ => return None,
        })
    }

    /// These policies use SHA-1, so they are used only when a session names them.
    fn is_deprecated(self) -> bool {
        matches!(self, Self::Basic128Rsa15 | Self::Basic256)
    }
}

impl Mode {
    fn from_wire(mode: MessageSecurityMode) -> Option<Self> {
        match mode {
            MessageSecurityMode::None => Some(Self::None),
            MessageSecurityMode::Sign => Some(Self::Sign),
            MessageSecurityMode::SignAndEncrypt => Some(Self::SignAndEncrypt),
            MessageSecurityMode::Invalid => None,
        }
    }
}

/// How well an endpoint protects. The mode is compared before the policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Strength {
    mode: Mode,
    policy: Policy,
}

impl std::fmt::Display for Strength {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.mode {
            Mode::None => f.write_str("None"),
            mode => write!(f, "{:?} {mode:?}", self.policy),
        }
    }
}
