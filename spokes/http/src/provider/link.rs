//! Maps a consumer's path to a URL under the provider's base URL, and never above it.

use reqwest::Url;
use spokewise_core::{Error, Path, Query, Request, Result, excerpt};

pub fn url_under(base: &Url, request: &Request) -> Result<Url> {
    if let Some(climber) = request.path.segments().iter().find(|segment| could_climb(segment)) {
        return Err(Error::invalid(format!(
            "the path segment {} could lead out of the provider's URL",
            excerpt(climber)
        )));
    }
    let mut spelt = request.spelling.iter().flat_map(|link| link.splitn(2, '?'));
    let (spelt_path, spelt_query) = (spelt.next(), spelt.next());
    let is_whole = |spelt: &&str| spelt.parse().as_ref() == Ok(&request.path);
    let path = match spelt_path.filter(is_whole) {
        Some("/") if spelt_query.is_none() => String::new(),
        Some(spelt) => spelt.to_owned(),
        None if request.path == Path::default() => String::new(),
        None => request.path.to_string(),
    };
    // The hub's own parameters, such as the token, have been taken out of the decoded query.
    let is_left = |pair: &&str| {
        pair.parse::<Query>()
            .is_ok_and(|query| query.0.iter().all(|pair| request.query.0.contains(pair)))
    };
    let query = match spelt_query {
        Some(spelt) => spelt.split('&').filter(is_left).collect::<Vec<_>>().join("&"),
        None => request.query.to_string().trim_start_matches('?').to_owned(),
    };
    let mut url = base.clone();
    if !path.is_empty() {
        url.set_path(&[base.path().trim_end_matches('/'), &path].concat());
    }
    url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
    Ok(url)
}

/// Returns the consumer's path for a URL that is under the base.
pub fn within(base: &Url, url: &Url) -> Option<Path> {
    let (base_path, path): (Path, Path) = (base.path().parse().ok()?, url.path().parse().ok()?);
    let rest = path.segments().strip_prefix(base_path.segments())?;
    (url.origin() == base.origin()).then(|| Path::new(rest))
}

/// Servers differ in how often they decode, and in what they treat as a separator or ignore.
pub fn could_climb(segment: &str) -> bool {
    let mut text = segment.to_ascii_lowercase();
    for _ in 0..4 {
        text =
            text.replace("%25", "%").replace("%2e", ".").replace("%2f", "/").replace("%5c", "\\");
    }
    let is_dots = |part: &str| {
        let name = part.split([';', '?', '#']).next().unwrap_or_default().trim();
        !name.is_empty() && name.chars().all(|letter| letter == '.')
    };
    text.contains(char::is_control)
        || segment.contains('\\')
        || text.split(['/', '\\']).any(is_dots)
}

#[cfg(test)]
mod tests {
    use spokewise_core::Operation;

    use super::*;

    fn url(link: &str) -> Result<String> {
        let (path, mut query) = Query::split(link)?;
        query.take("token");
        let spelling =
            Some(if link.contains('?') { link.into() } else { format!("{link}?").into() });
        let request = Request { query, spelling, ..Request::new(Operation::Read, path) };
        Ok(url_under(&"http://plc/api".parse().unwrap(), &request)?.into())
    }

    #[test]
    fn the_spelling_passes_without_the_token() {
        assert_eq!(
            url("/a;b/c%2Fd/?x=1+2&token=t&flag").unwrap(),
            "http://plc/api/a;b/c%2Fd/?x=1+2&flag"
        );
        assert_eq!(url("//other/a..b").unwrap(), "http://plc/api//other/a..b");
        assert_eq!(url("").unwrap(), "http://plc/api");
    }

    #[test]
    fn no_spelling_of_a_parent_passes() {
        for link in [
            "/..",
            "/a/%2e%2E/b",
            "/..%2Fb",
            "/%252e%252e",
            "/..;x",
            "/a%5C..",
            "/.%09.",
            "/..%20",
            "/.",
        ] {
            assert!(url(link).is_err(), "{link}");
        }
    }
}
