//! Keeps web pages of other origins from driving the hub or reading from it.

use std::net::IpAddr;

use actix_web::HttpRequest;
use actix_web::http::Method;
use actix_web::http::header::{HOST, ORIGIN};
use spokewise_core::{ErrorKind, Result, excerpt};

/// Refuses a request that a browser makes for another site's page.
pub fn check_origin(request: &HttpRequest) -> Result<()> {
    let header =
        |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let is_same_origin = |origin: &str| {
        origin
            .split_once("://")
            .zip(authority(request))
            .is_some_and(|((_, from), to)| from.eq_ignore_ascii_case(to))
    };
    let is_foreign_fetch = || {
        let follows_a_link =
            request.method() == Method::GET && header("sec-fetch-dest") == Some("document");
        matches!(header("sec-fetch-site"), Some("cross-site" | "same-site")) && !follows_a_link
    };
    if header(ORIGIN.as_str()).is_some_and(|origin| !is_same_origin(origin)) || is_foreign_fetch() {
        return Err(ErrorKind::Denied.because("a web page from another origin may not use the hub"));
    }
    Ok(())
}

/// Refuses a domain that the operator has not listed. Its owner could point it at the hub, and
/// that owner's pages would then count as the hub's own.
pub fn check_host(request: &HttpRequest, listed: &[String]) -> Result<()> {
    let Some(host) = authority(request) else { return Ok(()) };
    if is_ours(host, listed) {
        return Ok(());
    }
    let detail =
        format!("the hub does not answer to {}; add that name to its hosts setting", excerpt(host));
    Err(ErrorKind::Denied.because(detail))
}

/// HTTP/1 sends the authority in the `Host` header, and HTTP/2 in the URI.
fn authority(request: &HttpRequest) -> Option<&str> {
    let header = request.headers().get(HOST).map(|host| host.to_str().unwrap_or("?.?"));
    header.or(request.uri().authority().map(|authority| authority.as_str()))
}

fn is_ours(authority: &str, listed: &[String]) -> bool {
    let host = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => authority.split(':').next(),
    };
    let host = host.unwrap_or_default();
    // Nobody on the web can own a name without a dot.
    host.parse::<IpAddr>().is_ok()
        || !host.contains('.')
        || listed.iter().any(|name| name.eq_ignore_ascii_case(host.trim_end_matches('.')))
}

#[cfg(test)]
mod tests {
    use super::is_ours;

    #[test]
    fn only_addresses_plain_names_and_listed_domains_are_ours() {
        let listed = ["hub.plant.example".to_owned()];
        for ours in ["127.0.0.1:8462", "[::1]:8462", "localhost", "hub:80", "HUB.plant.example.:1"]
        {
            assert!(is_ours(ours, &listed), "{ours}");
        }
        for foreign in ["other.example:8462", "127.0.0.1.other.example", "localhost.other.example"]
        {
            assert!(!is_ours(foreign, &listed), "{foreign}");
        }
    }

    #[test]
    fn a_page_of_another_origin_is_refused_and_a_link_from_it_is_not() {
        let is_allowed = |headers: &[(&str, &str)]| {
            let request = actix_web::test::TestRequest::get().insert_header(("host", "hub:8462"));
            let request =
                headers.iter().fold(request, |request, header| request.insert_header(*header));
            super::check_origin(&request.to_http_request()).is_ok()
        };
        assert!(is_allowed(&[]) && is_allowed(&[("origin", "http://HUB:8462")]));
        assert!(
            !is_allowed(&[("origin", "http://hub:9000")]) && !is_allowed(&[("origin", "null")])
        );
        assert!(!is_allowed(&[("sec-fetch-site", "cross-site")]));
        assert!(is_allowed(&[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")]));
    }
}
