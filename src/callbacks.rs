//! URLs at which peers call spokes back. Knowing one is the only credential, so each is random.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use actix_web::http::header::CONTENT_TYPE;
use actix_web::{HttpRequest, HttpResponse, web};
use parking_lot::Mutex;
use spokewise_core::{Callback, ErrorKind, MediaType, Opaque, Result};

pub const PREFIX: &str = "/callbacks";

#[derive(Default)]
pub struct Callbacks {
    /// The shared listener's, once there is one.
    pub origin: OnceLock<String>,
    receivers: Mutex<HashMap<String, Weak<dyn Callback>>>,
}

impl Callbacks {
    pub fn add(&self, receiver: Weak<dyn Callback>) -> Result<(String, String)> {
        let origin = self.origin.get().ok_or_else(|| {
            ErrorKind::Unsupported.because("only a running hub can be called back")
        })?;
        let (key, mut receivers) =
            (format!("{:032x}", rand::random::<u128>()), self.receivers.lock());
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
            spokewise_http::check_origin(&request)?;
            let beneath =
                request.path().strip_prefix(PREFIX).unwrap_or_default().trim_start_matches('/');
            let (key, rest) = beneath.split_once('/').unwrap_or((beneath, ""));
            let receiver = self.receivers.lock().get(key).and_then(Weak::upgrade);
            let receiver = receiver
                .ok_or_else(|| ErrorKind::NotFound.because("there is no such call-back"))?;
            let header = |name: &str| Some(request.headers().get(name)?.to_str().ok()?.to_owned());
            let bytes = spokewise_http::read_body(&request, body, largest).await?;
            let mut response = HttpResponse::Ok();
            for pair in receiver.receive(
                rest,
                &header,
                Opaque { bytes, media_type: header(CONTENT_TYPE.as_str()).map(MediaType::new) },
            )? {
                response.insert_header(pair);
            }
            Ok(response.finish())
        };
        served.await.unwrap_or_else(|error| spokewise_http::problem(&error))
    }
}
