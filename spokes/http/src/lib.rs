//! The HTTP spoke: any provider as a REST API, and any REST API as a provider.

mod face;
mod provider;

pub use face::HttpFace;
pub use provider::HttpDial;
pub use spokewise_http_server::{
    OwnPort, Rules, Server, bearer_token, bind, check_origin, client_certificate, problem,
    read_body, serve, single_core_runtime,
};
