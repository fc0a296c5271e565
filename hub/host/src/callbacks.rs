//! URLs at which peers call spokes back. Knowing one is the only credential, so each is random.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use actix_web::http::header::CONTENT_TYPE;
use actix_web::{HttpRequest, HttpResponse, web};
use parking_lot::Mutex;
use spokewise_core::{Callback, Error, ErrorKind, MediaType, Opaque, Receipt, Result, Secret};

pub const PREFIX: &str = "/callbacks";
const SHORTEST_KEY: usize = 24;

#[derive(Default)]
pub struct Callbacks {
    /// The shared listener's, once there is one.
    pub origin: OnceLock<String>,
    receivers: Mutex<HashMap<String, Weak<dyn Callback>>>,
}

impl Callbacks {
    pub fn add(
        &self,
        receiver: Weak<dyn Callback>,
        key: Option<&Secret>,
    ) -> Result<(String, String)> {
        let origin = self.origin.get().ok_or_else(|| {
            ErrorKind::Unsupported.because("only a running hub can be called back")
        })?;
        let key = key.map_or_else(
            || format!("{:032x}", rand::random::<u128>()),
            |own| own.reveal().to_owned(),
        );
        if key.len() < SHORTEST_KEY
            || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(Error::invalid(format!(
                "must be {SHORTEST_KEY} or more random letters, digits, - or _"
            )));
        }
        let mut receivers = self.receivers.lock();
        receivers.retain(|_, own| own.strong_count() > 0);
        receivers.insert(key.clone(), receiver);
        Ok((origin.clone(), format!("{PREFIX}/{key}")))
    }

    pub async fn serve(
        self: Arc<Self>,
        request: HttpRequest,
        body: web::Payload,
        largest: usize,
    ) -> HttpResponse {
        let served = async {
            spokewise_http_server::check_origin(&request)?;
            let beneath =
                request.path().strip_prefix(PREFIX).unwrap_or_default().trim_start_matches('/');
            let (key, rest) = beneath.split_once('/').unwrap_or((beneath, ""));
            let receiver = self.receivers.lock().get(key).and_then(Weak::upgrade);
            let receiver = receiver
                .ok_or_else(|| ErrorKind::NotFound.because("there is no such call-back"))?;
            let header = |name: &str| Some(request.headers().get(name)?.to_str().ok()?.to_owned());
            let bytes = spokewise_http_server::read_body(&request, body, largest).await?;
            let media_type = header(CONTENT_TYPE.as_str()).map(MediaType::new);
            let Receipt { headers, json } =
                receiver.receive(rest, &header, Opaque { bytes, media_type })?;
            let mut response = HttpResponse::Ok();
            for pair in headers {
                response.insert_header(pair);
            }
            Ok(match json {
                Some(json) => response.content_type("application/json").body(json),
                None => response.finish(),
            })
        };
        served.await.unwrap_or_else(|error| spokewise_http_server::problem(&error))
    }
}
