//! Checks or refuses If-Match and If-None-Match for a provider that would ignore them.

use spokewise_core::{
    Answer, Changes, Error, ErrorKind, Layer, Operation, Outcome, Provider, Request, Response,
    Result,
};

use super::refuse;

pub struct Preconditions;

impl Layer for Preconditions {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        if request.if_tag.is_none() && request.unless_tag.is_none() || inner.checks_preconditions()
        {
            inner.call(request)
        } else if request.has_precondition() {
            Box::pin(change(inner, request))
        } else {
            Box::pin(read(inner, request))
        }
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        if request.if_tag.as_deref().is_some_and(|tag| tag != "*") {
            return refuse(Error::precondition_failed("If-Match: a stream has no ETag"));
        }
        inner.observe(request)
    }
}

async fn read(inner: &dyn Provider, request: Request) -> Result<Response> {
    let response = inner.call(request.clone()).await?;
    request.check_precondition(true, response.tag.as_deref())?;
    Ok(match request.is_unchanged(response.tag.as_deref()) {
        true => Response { tag: response.tag, ..Outcome::Unchanged.into() },
        false => response,
    })
}

/// Only existence can be checked by a read. A tag would have to be compared and written in one step.
async fn change(inner: &dyn Provider, request: Request) -> Result<Response> {
    if [&request.if_tag, &request.unless_tag].into_iter().flatten().any(|tag| tag.trim() != "*") {
        return Err(Error::precondition_failed(
            "this provider cannot make a change depend on an ETag or a date; nothing was changed",
        ));
    }
    let probe = Request::new(Operation::Read, request.path.clone());
    let exists = match inner.call(Request { hops: request.hops, ..probe }).await {
        Ok(_) => true,
        Err(error) if error.kind == ErrorKind::NotFound => false,
        Err(error) if error.kind.is_outage() => {
            return Err(Error { kind: ErrorKind::Unavailable, ..error });
        }
        Err(error) => {
            return Err(Error::precondition_failed(format!("it cannot be checked: {error}")));
        }
    };
    request.check_precondition(exists, None)?;
    inner.call(request).await
}
