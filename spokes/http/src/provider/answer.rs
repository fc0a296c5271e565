//! Translates a device's HTTP response into the intermediate format.

use reqwest::header::{self, HeaderName};
use spokewise_core::{
    Body, ErrorKind, MediaType, Opaque, Operation, Outcome, Relayed, Response, Result, excerpt,
};

use spokewise_net::http;

use super::client::{self, Client};
use super::{link, listening};

pub async fn read(
    client: &Client,
    response: reqwest::Response,
    operation: Operation,
) -> Result<Response> {
    let (status, is_change) = (response.status(), operation.changes_something());
    let text = |name: HeaderName| Some(response.headers().get(name)?.to_str().ok()?.to_owned());
    let media_type = text(header::CONTENT_TYPE).map(MediaType::new);
    // A date in the present second cannot serve as an ETag, because another change may follow in
    // it.
    let settled_date = text(header::LAST_MODIFIED)
        .filter(|date| text(header::DATE).is_some_and(|now| now != *date));
    let tag = text(header::ETAG).or(settled_date);
    let retry_after = http::retry_after(response.headers());
    let location = client::location(&response).and_then(|url| link::within(&client.base, &url));
    let body = if listening::is_stream(&response) {
        listening::first(response, client.largest_body).await
    } else {
        http::body(response, client.largest_body).await.map(|bytes| Opaque { bytes, media_type })
    };
    let body = body.map_err(|error| match is_change {
        true => ErrorKind::Unconfirmed
            .because(format!("the device answered {status}, and then {error}")),
        false => error,
    })?;
    let body = Some(body)
        .filter(|body| !body.bytes.is_empty() || body.media_type.is_some() && status == 200);
    let mut relayed =
        Box::new(Relayed { status: status.as_u16(), retry_after, ..Relayed::default() });
    let outcome = match (status.as_u16(), operation) {
        (304, _) if !is_change => Outcome::Unchanged,
        (201, _) => Outcome::Created,
        (202, _) if is_change => Outcome::Accepted,
        (200..300 | 303, Operation::Delete) => Outcome::Deleted,
        (200..300 | 303, _) if is_change => Outcome::Changed,
        (200..300, _) => Outcome::Content,
        (number, _) => {
            let reason = body.as_ref().and_then(|body| str::from_utf8(&body.bytes).ok());
            let detail = reason.map_or(format!("the device answered {status}"), |reason| {
                format!("the device answered {}", excerpt(reason.trim()))
            });
            let mut error = ErrorKind::of_status(number, is_change)
                .because(detail)
                .with_native(status.to_string());
            relayed.body = body;
            error.relayed = Some(relayed).filter(|_| number >= 400);
            return Err(error);
        }
    };
    // The consumer cannot follow a 303 that points outside the base URL, so it gets the outcome.
    let relayed = Some(relayed).filter(|_| status != 303 || location.is_some());
    Ok(Response { outcome, body: body.map(Body::Opaque), location, tag, relayed })
}
