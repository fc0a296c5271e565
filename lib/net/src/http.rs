//! An HTTP client that connects only where the allow-list permits.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Bytes, BytesMut};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Method, RequestBuilder, StatusCode, header};
use spokewise_core::{Error, ErrorKind, Host, Result, Target};
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use crate::ClientTls;

pub const SCHEMES: &[(&str, u16)] = &[("http", 80), ("https", 443)];
pub const CONNECT_WITHIN: Duration = Duration::from_secs(3);

/// The innermost reason. The outer ones quote the URL, whose query may hold a secret.
pub fn cause(fault: &reqwest::Error) -> String {
    let causes = std::iter::successors(std::error::Error::source(fault), |cause| cause.source());
    causes.last().map_or_else(|| "the request failed".to_owned(), ToString::to_string)
}

/// Builds a client that follows no redirect and repeats no request.
pub fn client(
    host: &Arc<dyn Host>,
    target: &Target,
    tls: Option<&rustls::ClientConfig>,
) -> Result<reqwest::Client> {
    let unused = ClientTls::trusting_nobody()?;
    let builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls.cloned().unwrap_or(unused))
        .dns_resolver(AllowListResolver { host: host.clone(), target: target.clone() })
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .user_agent(concat!("Spokewise/", env!("CARGO_PKG_VERSION")))
        // Small servers look for `Content-Length` in just that spelling, and are careless with their
        // own headers.
        .http1_title_case_headers()
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        // Without this header, a server may use any compression.
        .default_headers(header::HeaderMap::from_iter([(
            header::ACCEPT_ENCODING,
            header::HeaderValue::from_static("identity"),
        )]))
        .connect_timeout(CONNECT_WITHIN)
        // Many servers hang up after 5 s, and a change must not be sent on a closing socket.
        .pool_idle_timeout(Duration::from_secs(3))
        // Only keep-alive probes reveal a pulled cable while a stream is quiet.
        .tcp_keepalive(Duration::from_secs(4))
        .tcp_keepalive_interval(Duration::from_secs(2))
        .tcp_keepalive_retries(3);
    builder.build().map_err(|fault| ErrorKind::Internal.because(cause(&fault)))
}

/// Gives the library only those of a name's addresses that passed the allow-list.
struct AllowListResolver {
    host: Arc<dyn Host>,
    target: Target,
}

impl Resolve for AllowListResolver {
    fn resolve(&self, _: Name) -> Resolving {
        let (host, target) = (self.host.clone(), self.target.clone());
        Box::pin(async move { Ok(Box::new(host.resolve(&target).await?.into_iter()) as Addrs) })
    }
}

pub async fn body(mut response: reqwest::Response, largest: usize) -> Result<Bytes> {
    let coding = response.headers().get(header::CONTENT_ENCODING);
    if coding.is_some_and(|coding| coding != "identity") {
        return Err(ErrorKind::Failed.because("its body came compressed, which was not asked for"));
    }
    let broken =
        |fault| ErrorKind::Failed.because(format!("its body broke off: {}", cause(&fault)));
    let mut bytes = BytesMut::new();
    while let Some(chunk) = response.chunk().await.map_err(broken)? {
        if bytes.len() + chunk.len() > largest {
            return Err(ErrorKind::Failed
                .because(format!("its body is larger than the limit of {largest} bytes")));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.freeze())
}

/// Reads `Retry-After`, which is a number of seconds or a date.
pub fn retry_after(headers: &header::HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    text(header::RETRY_AFTER)?.parse().ok().map(Duration::from_secs).or_else(|| {
        // A device's clock is often wrong, so its date is compared with its own.
        let now = date(header::DATE).unwrap_or_else(SystemTime::now);
        Some(date(header::RETRY_AFTER)?.duration_since(now).unwrap_or_default())
    })
}

/// Makes a request without a body say so, since many servers answer 411 otherwise.
pub fn state_empty_body(request: &mut reqwest::Request) {
    let is_empty = request.body().is_none_or(|body| body.as_bytes().is_some_and(<[u8]>::is_empty));
    if is_empty && matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH) {
        request.headers_mut().insert(header::CONTENT_LENGTH, 0.into());
    }
}

pub struct Answer {
    pub status: StatusCode,
    pub headers: header::HeaderMap,
    pub body: Bytes,
}

/// Sends one request. `Unavailable` means that nothing was done, and `Unconfirmed` that a change
/// may have been. It runs on `runtime`, since a connection stays on the runtime that opened it.
pub async fn send(
    runtime: &Handle,
    request: RequestBuilder,
    is_change: bool,
    largest: usize,
) -> Result<Answer> {
    let unconfirmed = |cause: &str| {
        ErrorKind::Unconfirmed
            .because(format!("{cause}; the change was sent and may or may not have happened"))
    };
    let sending = AbortOnDropHandle::new(runtime.spawn(async move {
        let (client, request) = request.build_split();
        let mut request = request?;
        state_empty_body(&mut request);
        client.execute(request).await
    }));
    let response = sending.await.map_err(|_| Error::shutdown())?.map_err(|fault| {
        match is_change && !fault.is_connect() {
            true => unconfirmed(&cause(&fault)),
            false => ErrorKind::Unavailable.because(cause(&fault)),
        }
    })?;
    let (status, headers) = (response.status(), response.headers().clone());
    let body = body(response, largest).await;
    Ok(Answer {
        status,
        headers,
        body: body.map_err(|error| if is_change { unconfirmed(&error.detail) } else { error })?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_by_the_peers_own_clock() {
        let seconds = |text: &str| {
            let stated =
                [(header::RETRY_AFTER, text), (header::DATE, "Thu, 01 Jan 1970 00:00:10 GMT")];
            let headers = stated.map(|(name, text)| (name, text.parse().unwrap()));
            retry_after(&headers.into_iter().collect()).map(|pause| pause.as_secs())
        };
        assert_eq!(seconds("60"), Some(60));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:00:40 GMT"), Some(30));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:00:00 GMT"), Some(0));
        assert_eq!(seconds("soon"), None);
    }
}
