//! `/$batch`: many reads or writes in one request, each with its own status.
//!
//! It is written once, above the providers. The parts are started together, so a provider that
//! merges waiting requests sends them in as few calls as it can.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use spokewise_core::join::join_all;
use spokewise_core::{
    Answer, Body, Error, ErrorKind, Layer, Operation, Outcome, Provider, Quality, Query, Request,
    Response, Result, Status, Value,
};
use spokewise_payload::document;
use spokewise_payload::incoming::Incoming;

const MAX_PARTS: usize = 10_000;
const MAX_BYTES: usize = 32 << 20;

pub struct Batch;

impl Layer for Batch {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        if request.path.segments() == ["$batch"] {
            Box::pin(run(inner, request))
        } else {
            inner.call(request)
        }
    }
}

async fn run(inner: &dyn Provider, request: Request) -> Result<Response> {
    if request.if_tag.is_some() || request.has_precondition() {
        return Err(Error::precondition_failed("a batch cannot have a precondition"));
    }
    let parts = parts(&request)?;
    check_count(parts.len())?;
    let answer_bytes = &AtomicUsize::new(0);
    let results = parts.into_iter().map(|(link, value)| async move {
        let asked = Query::split(&link).map(|(path, query)| match value {
            Some(value) => Request {
                query,
                redelivered: request.redelivered,
                ..Request::new(Operation::Update, path).with(value)
            },
            None => Request { query, ..Request::new(Operation::Read, path) },
        });
        let is_read = asked.as_ref().is_ok_and(|asked| asked.operation == Operation::Read);
        let answer = result(link.clone(), async { inner.call(asked?).await }.await);
        if is_read && answer_bytes.fetch_add(answer.footprint(), Relaxed) > MAX_BYTES {
            let detail = format!("the batch's answers are past {MAX_BYTES} bytes; ask for less");
            return result(link, Err(ErrorKind::TooLarge.because(detail)));
        }
        answer
    });
    let body = Body::Document(Value::record([("results", Some(join_all(results).await.into()))]));
    let outcome =
        if request.operation == Operation::Read { Outcome::Content } else { Outcome::Changed };
    Ok(Response { outcome, ..body.into() })
}

fn check_count(parts: usize) -> Result<()> {
    let refusal = || ErrorKind::TooLarge.because(format!("a batch has at most {MAX_PARTS} parts"));
    (parts <= MAX_PARTS).then_some(()).ok_or_else(refusal)
}

/// Each part's link, with the value if it is a write.
fn parts(request: &Request) -> Result<Vec<(String, Option<Value>)>> {
    let malformed = || {
        Error::invalid(
            r#"a batch is ?path=...&path=..., {"read": [paths]} or {"write": [{"path": ..., "value": ...}]}"#,
        )
    };
    if request.operation == Operation::Read {
        let links =
            request.query.0.iter().map(|(key, link)| (key == "path").then(|| (link.clone(), None)));
        return links
            .collect::<Option<Vec<_>>>()
            .filter(|links| !links.is_empty())
            .ok_or_else(malformed);
    }
    request.query.expect_only(&[])?;
    let Value::Struct(fields) = Incoming::required(request.payload.as_ref())?.document()? else {
        return Err(malformed());
    };
    let parts: Option<Vec<_>> = match <[_; 1]>::try_from(fields) {
        _ if request.operation == Operation::Delete => None,
        Ok([(verb, Value::Array(links))]) if verb == "read" => {
            check_count(links.len())?;
            links.iter().map(|link| Some((link.as_str()?.to_owned(), None))).collect()
        }
        Ok([(verb, Value::Array(writes))]) if verb == "write" => {
            check_count(writes.len())?;
            writes.into_iter().map(write).collect()
        }
        _ => None,
    };
    parts.ok_or_else(malformed)
}

fn write(part: Value) -> Option<(String, Option<Value>)> {
    let link = part.field("path")?.as_str()?.to_owned();
    let Value::Struct(fields) = part else { return None };
    let pair = <[_; 2]>::try_from(fields).ok()?;
    let (_, value) = pair.into_iter().find(|(name, _)| name == "value")?;
    Some((link, Some(value)))
}

fn result(link: String, outcome: Result<Response>) -> Value {
    let mut fields = vec![("path".into(), link.into())];
    if outcome.as_ref().is_ok_and(|response| response.outcome == Outcome::Accepted) {
        fields.push(("status".into(), Status::ACCEPTED.name.as_ref().into()));
    }
    match outcome.map(|response| response.body.map(document::body)) {
        Ok(Some(Value::Struct(members))) => {
            fields.extend(members.into_iter().filter(|(name, _)| name != "path"))
        }
        Ok(other) => fields.extend(other.map(|value| ("value".into(), value))),
        Err(error) => {
            let is_bad = |name: &str| Quality::of_name(name) == Some(Quality::Bad);
            let status =
                error.native.clone().filter(|name| is_bad(name)).unwrap_or(Status::BAD.name);
            fields.extend([
                ("status".into(), status.as_ref().into()),
                ("error".into(), document::problem(&error)),
            ]);
        }
    }
    if fields.iter().all(|(name, _)| name != "status") {
        fields.push(("status".into(), Status::GOOD.name.as_ref().into()));
    }
    Value::Struct(fields)
}
