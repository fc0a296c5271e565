//! If-Match and If-None-Match. Every path of a twin is compared with the twin's ETag.

use spokewise_core::{Error, Operation, Path, Request, Result, Value, excerpt};
use spokewise_payload::text;

use super::plan::{DOCUMENT, body};
use crate::graph::Twin;
use crate::space::AddressSpace;

/// Evaluates a request's conditions. Azure's ETags are marked as weak, and still change with every
/// write, so they are compared as strong ones.
pub fn check(request: &Request, exists: bool, twin: Option<&Twin>) -> Result<()> {
    let strong = |tags: &String| tags.replace("W/\"", "\"");
    let conditions = Request {
        if_tag: request.if_tag.as_ref().map(strong),
        unless_tag: request.unless_tag.clone(),
        ..Request::new(request.operation, Path::default())
    };
    let tag = twin.map(|twin| strong(&twin.tag)).filter(|tag| !tag.is_empty());
    conditions.check_precondition(exists, tag.as_deref())
}

/// Whether a condition is about the twin's version, and not only about its existence.
pub fn names_a_tag(request: &Request) -> bool {
    [&request.if_tag, &request.unless_tag].into_iter().flatten().any(|tags| tags.trim() != "*")
}

/// Whether the thing that a change of the twin `id` is addressed to exists.
pub fn target_exists(space: AddressSpace<'_>, id: &str, path: &Path) -> bool {
    match is_whole_twin(path) {
        true => space.graph.twins.contains_key(id),
        false => space.find(path).is_ok(),
    }
}

fn is_whole_twin(path: &Path) -> bool {
    matches!(path.segments(), [_]) || matches!(path.segments(), [_, last] if last == DOCUMENT)
}

/// The body of a request that sets values of a whole twin.
pub fn written_document(request: &Request) -> Option<Value> {
    let is_write = request.operation != Operation::Delete && is_whole_twin(&request.path);
    let creates = |document: &Value| {
        request.operation == Operation::Create && document.field("$metadata").is_some()
    };
    is_write.then(|| body(request).ok()).flatten().filter(|document| !creates(document))
}

/// The ETag that a document had when it was read.
pub fn tag_in(document: &Value) -> Option<String> {
    let tag = document.field("$etag").filter(|tag| **tag != Value::Null)?;
    Some(text::bare(tag).into_owned()).filter(|tag| !tag.is_empty())
}

/// Refuses a document that names another twin or another model. A write changes neither.
pub fn check_identity(document: &Value, id: &str, twin: &Twin) -> Result<()> {
    if Twin::id_in(document).is_ok_and(|given| given != id) {
        return Err(Error::invalid("$dtId is not the one in the path"));
    }
    match Twin::model_in(document) {
        Ok(given) if given != twin.model => Err(Error::invalid(format!(
            "$model is {}, and the twin's is {}; a write cannot change it",
            excerpt(given),
            twin.model
        ))),
        _ => Ok(()),
    }
}
