//! The HTTP spoke: any provider as a REST API, with server-sent events and WebSocket for changes.

mod exchange;
mod face;
mod origin;
mod stream;

pub use exchange::{bearer_token, problem, read_body};
pub use face::{HttpFace, Rules, bind};
pub use origin::check_origin;
