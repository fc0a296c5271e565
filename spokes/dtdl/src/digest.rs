//! Short digests, for ids and keys that must not depend on the length of a text.

use sha2::{Digest, Sha256};

pub fn digest(text: &str) -> String {
    Sha256::digest(text)[..12].iter().map(|byte| format!("{byte:02x}")).collect()
}
