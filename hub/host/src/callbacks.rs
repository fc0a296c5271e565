//! URLs at which peers call spokes back. The URL is the only credential, so each one is random.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use actix_web::http::header::CONTENT_TYPE;
use actix_web::{HttpRequest, HttpResponse, web};
use parking_lot::Mutex;
use spokewise_core::{Callback, Error, ErrorKind, MediaType, Opaque, Receipt, Result, Secret};

pub const PREFIX: &str = "/callbacks";
const MIN_KEY_LENGTH: usize = 24;

#[derive(Default)]
pub struct Callbacks {
    /// The origin of the shared HTTP listener. It is set once that listener is open.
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
            |key| key.reveal().to_owned(),
        );
        if key.len() < MIN_KEY_LENGTH
            || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(Error::invalid(format!(
                "must be {MIN_KEY_LENGTH} or more random letters, digits, - or _"
            )));
        }
        let mut receivers = self.receivers.lock();
        receivers.retain(|_, receiver| receiver.strong_count() > 0);
        receivers.insert(key.clone(), receiver);
        Ok((origin.clone(), format!("{PREFIX}/{key}")))
    }

    pub async fn serve(
        self: Arc<Self>,
        request: HttpRequest,
        body: web::Payload,
        max_body: usize,
    ) -> HttpResponse {
        let served = async {
            spokewise_http_server::check_origin(&request)?;
            let suffix =
                request.path().strip_prefix(PREFIX).unwrap_or_default().trim_start_matches('/');
            let (key, rest) = suffix.split_once('/').unwrap_or((suffix, ""));
            let receiver = self.receivers.lock().get(key).and_then(Weak::upgrade);
            let receiver = receiver
                .ok_or_else(|| ErrorKind::NotFound.because("there is no such call-back"))?;
            let header = |name: &str| Some(request.headers().get(name)?.to_str().ok()?.to_owned());
            let bytes = spokewise_http_server::read_body(&request, body, max_body).await?;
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

#[cfg(test)]
mod tests {
    use actix_web::FromRequest;
    use actix_web::test::TestRequest;

    use super::*;

    const KEY: &str = "0123456789-abcdefghij_ABC";

    /// Answers with what it was sent.
    struct Echo;

    impl Callback for Echo {
        fn receive(
            &self,
            rest: &str,
            header: &dyn Fn(&str) -> Option<String>,
            body: Opaque,
        ) -> Result<Receipt> {
            let headers = vec![("x-rest", rest.to_owned()), ("x-id", header("x-id").unwrap())];
            Ok(Receipt { headers, json: String::from_utf8(body.bytes.to_vec()).ok() })
        }
    }

    fn running() -> (Arc<Callbacks>, Arc<dyn Callback>) {
        let origin = "http://hub".to_owned().into();
        (Arc::new(Callbacks { origin, ..Callbacks::default() }), Arc::new(Echo))
    }

    async fn post(callbacks: &Arc<Callbacks>, path: &str, body: &'static str) -> HttpResponse {
        let request = TestRequest::post().uri(path).insert_header(("x-id", "7"));
        let (request, mut payload) = request.set_payload(body).to_http_parts();
        let body = web::Payload::from_request(&request, &mut payload).await.unwrap();
        callbacks.clone().serve(request, body, 8).await
    }

    #[test]
    fn a_hub_without_a_listener_cannot_be_called_back() {
        let error = Callbacks::default().add(Weak::<Echo>::new(), None).unwrap_err();
        assert_eq!(error.kind, ErrorKind::Unsupported);
    }

    #[test]
    fn each_receiver_gets_a_different_url_unless_it_brings_a_key() {
        let (callbacks, echo) = running();
        let add = |key| callbacks.add(Arc::downgrade(&echo), key).unwrap();
        assert_ne!(add(None), add(None));
        let key = Secret::new(KEY);
        assert_eq!(add(Some(&key)), ("http://hub".to_owned(), format!("/callbacks/{KEY}")));
    }

    #[test]
    fn a_key_that_is_short_or_has_a_slash_is_refused() {
        let (callbacks, echo) = running();
        for key in [KEY[..MIN_KEY_LENGTH - 1].to_owned(), format!("{KEY}/a")] {
            assert!(callbacks.add(Arc::downgrade(&echo), Some(&Secret::new(key))).is_err());
        }
    }

    #[tokio::test]
    async fn the_receiver_gets_the_rest_of_the_path_the_headers_and_the_body() {
        let (callbacks, echo) = running();
        let (_, path) = callbacks.add(Arc::downgrade(&echo), None).unwrap();
        let response = post(&callbacks, &format!("{path}/a/b"), "[1]").await;
        assert_eq!(response.headers().get("x-rest").unwrap(), "a/b");
        assert_eq!(response.headers().get("x-id").unwrap(), "7");
        assert_eq!(actix_web::body::to_bytes(response.into_body()).await.unwrap(), "[1]");
    }

    #[tokio::test]
    async fn a_body_over_the_limit_is_refused() {
        let (callbacks, echo) = running();
        let (_, path) = callbacks.add(Arc::downgrade(&echo), None).unwrap();
        assert_eq!(post(&callbacks, &path, "[1, 2, 3, 4]").await.status(), 413);
    }

    #[tokio::test]
    async fn a_wrong_key_or_a_dropped_receiver_is_not_found() {
        let (callbacks, echo) = running();
        let (_, path) = callbacks.add(Arc::downgrade(&echo), None).unwrap();
        assert_eq!(post(&callbacks, &format!("{path}0"), "").await.status(), 404);
        drop(echo);
        assert_eq!(post(&callbacks, &path, "").await.status(), 404);
    }
}
