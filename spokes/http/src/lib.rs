//! The HTTP spoke: any provider as a REST API, and any REST API as a provider.

mod exchange;
mod face;
mod listener;
mod origin;
mod provider;
mod server;
mod stream;
mod workers;

pub use exchange::{bearer_token, problem, read_body, serve};
pub use face::{HttpFace, OwnPort};
pub use listener::{Rules, bind, client_certificate};
pub use origin::check_origin;
pub use provider::HttpDial;
pub use server::Server;
pub use workers::single_core_runtime;
