//! The HTTP spoke: any provider as a REST API, and any REST API as a provider.

mod exchange;
mod face;
mod listener;
mod origin;
mod provider;
mod stream;

pub use exchange::{bearer_token, problem, read_body, serve};
pub use face::{HttpFace, OwnPort};
pub use listener::{Rules, bind, client_certificate, note_certificate};
pub use origin::check_origin;
pub use provider::HttpDial;
