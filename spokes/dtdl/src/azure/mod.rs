//! Azure Digital Twins: `client` makes its calls, with `token` and `pace`; `mirror` keeps a graph in
//! step with it, prompted by `polling` and `events`.

mod client;
mod events;
mod mirror;
mod pace;
mod polling;
mod token;

pub use client::{Client, SECRETS};
pub use mirror::Mirror;
pub use polling::{Following, Updates};
use spokewise_core::{Error, ErrorKind, Relayed, Shape};

/// The service takes 32 KB.
pub const LARGEST_PATCH: usize = 30_000;
pub const LONGEST_STRING: usize = 4096;

/// The settings that [`Client`] and [`Updates`] take between them.
pub fn shape() -> Shape {
    let url = serde_json::json!({
        "description": "Of an Azure Digital Twins instance.",
        "type": "string",
        "pattern": "^https?://",
    });
    let client = token::Tokens::shape().with("url", url).requiring("url");
    client.and(Shape::of::<Updates>()).and(Shape::of::<spokewise_net::ClientTls>())
}

pub fn changed_meanwhile() -> Error {
    let relayed = Some(Box::new(Relayed { status: 412, ..Relayed::default() }));
    Error {
        relayed,
        ..ErrorKind::Conflict
            .because("the twin has changed since it had this ETag")
            .with_native("PreconditionFailed")
    }
}
