//! Checks or refuses If-Match and If-None-Match for a provider that would ignore them.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use spokewise_core::{
    Answer, Changes, Error, ErrorKind, Layer, Operation, Outcome, Provider, Request, Response,
    Result, Turnstile,
};

use super::refuse;

#[derive(Default)]
pub struct Preconditions {
    /// A later change must not overtake one whose precondition is being checked.
    arrivals: Turnstile<()>,
    in_line: AtomicUsize,
}

struct InLine<'a>(&'a AtomicUsize);

impl Drop for InLine<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Layer for Preconditions {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        let is_conditional = (request.if_tag.is_some() || request.unless_tag.is_some())
            && !inner.checks_preconditions();
        match request.operation.changes_something() {
            true if is_conditional || self.in_line.load(SeqCst) > 0 => {
                Box::pin(self.change_in_turn(inner, request, is_conditional))
            }
            false if is_conditional => Box::pin(read(inner, request)),
            _ => inner.call(request),
        }
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        if request.if_tag.as_deref().is_some_and(|tag| tag != "*") {
            return refuse(Error::precondition_failed("If-Match: a stream has no ETag"));
        }
        inner.observe(request)
    }
}

impl Preconditions {
    async fn change_in_turn(
        &self,
        inner: &dyn Provider,
        request: Request,
        is_conditional: bool,
    ) -> Result<Response> {
        self.in_line.fetch_add(1, SeqCst);
        let (in_line, turn) = (InLine(&self.in_line), self.arrivals.enter([()]).wait().await);
        if is_conditional {
            check(inner, &request).await?;
        }
        let calling = async {
            drop(in_line);
            inner.call(request).await
        };
        turn.start(calling).await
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
async fn check(inner: &dyn Provider, request: &Request) -> Result<()> {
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
    request.check_precondition(exists, None)
}
