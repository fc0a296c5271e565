use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Opaque;

/// A device's own answer, for faces that can say more than an outcome or a kind of error.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Relayed {
    /// The status as an HTTP number, which problem details carry on every face.
    pub status: u16,
    /// The status in the device's protocol, where that is not HTTP: `4.05`.
    pub native: Option<String>,
    /// The body of a refusal, where it is more than a sentence.
    pub body: Option<Opaque>,
    pub retry_after: Option<Duration>,
}
