//! The path and query with which a consumer's request goes on to the device.

use spokewise_core::{Error, Operation, Path, Query, Request, Result, excerpt};

/// The parameters with which other providers give a value's past, or a sampled or cached value.
/// Those of paging mean nothing for one value, and so are the device's.
const UNHONOURED: [&str; 7] =
    ["from", "to", "every", "aggregate", "maxAge", "samplingInterval", "deadband"];

/// Refuses a parameter of the hub's that a typed value cannot honour. A device would ignore it,
/// and its present value would pass for the answer.
pub fn check_query(request: &Request) -> Result<()> {
    let is_unhonoured = |name: &str| {
        UNHONOURED.contains(&name) || name == "interval" && request.operation != Operation::Observe
    };
    match request.query.0.iter().find(|(name, _)| is_unhonoured(name)) {
        Some((name, _)) => Err(Error::invalid(format!(
            "the query parameter {} cannot be honoured for a payload's value, which has only its \
             present state; a path without $value passes it to the device",
            excerpt(name)
        ))),
        None => Ok(()),
    }
}

/// Returns a request to `target` with the consumer's query, both spelt as the consumer spelt them.
pub fn onward(
    operation: Operation,
    target: &Path,
    has_slash: bool,
    consumers: &Request,
) -> Request {
    let mut spelt = consumers.spelling.iter().flat_map(|link| link.splitn(2, '?'));
    let (spelt_path, spelt_query) = (spelt.next(), spelt.next());
    let spelt_path =
        spelt_path.map(before_value).filter(|text| text.parse().as_ref() == Ok(target));
    let mut link = match spelt_path {
        Some(text) => text.to_owned(),
        None if *target == Path::default() => String::new(),
        None => target.to_string(),
    };
    if has_slash && !link.ends_with('/') {
        link.push('/');
    }
    // What the hub takes for itself is left out, so that watchers who differ in it share a stream.
    let is_for_device = |pair: &(String, String)| {
        consumers.query.0.contains(pair)
            && !(operation == Operation::Observe && pair.0 == "interval")
    };
    let is_kept =
        |pair: &&str| pair.parse::<Query>().is_ok_and(|pair| pair.0.iter().all(is_for_device));
    let usual = consumers.query.to_string();
    let pairs = spelt_query.unwrap_or(usual.trim_start_matches('?')).split('&').filter(is_kept);
    link.push('?');
    link.push_str(&pairs.collect::<Vec<_>>().join("&"));
    Request {
        query: consumers.query.clone(),
        spelling: Some(link.into()),
        ..Request::new(operation, target.clone())
    }
}

fn before_value(path: &str) -> &str {
    let mut starts = path.match_indices('/').map(|(slash, _)| slash);
    let is_value =
        |slash: &usize| matches!(path[slash + 1..].split('/').next(), Some("$value" | "%24value"));
    starts.find(is_value).map_or(path, |slash| &path[..slash])
}
