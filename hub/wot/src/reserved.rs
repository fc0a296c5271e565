//! The last segments of a path that the hub answers itself.

use spokewise_core::{Error, ErrorKind, Path, Request};

pub const DESCRIPTION: &str = "$td";
pub const CALL: &str = "$call";
pub const PLAIN: &str = spokewise_payload::outgoing::PLAIN;

/// Turns a request for a reserved path into the ordinary request for `path`.
pub fn redirect(request: Request, path: Path) -> Request {
    // The answer to a read has another form here, so the resource's tag does not stand for it.
    let unless_tag = request.unless_tag.clone().filter(|_| request.operation.changes_something());
    Request { path, spelling: None, as_declared: true, unless_tag, ..request }
}

pub fn misused(reserved: &str) -> Error {
    match reserved {
        PLAIN => ErrorKind::Unsupported.because("$plain can be read, written and observed"),
        CALL => Error::invalid("$call takes only a POST"),
        _ => ErrorKind::Unsupported.because("$td can only be read"),
    }
}
