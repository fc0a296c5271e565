//! If-Match and If-None-Match, by the rules of RFC 9110, section 13.

use crate::{Error, ErrorKind, Relayed, Request, Result};

impl Error {
    /// A request's precondition is false, or cannot be checked. Nothing was done.
    pub fn precondition_failed(detail: impl Into<String>) -> Self {
        let relayed = Some(Box::new(Relayed { status: 412, ..Relayed::default() }));
        Self { relayed, ..ErrorKind::Conflict.because(detail) }
    }
}

impl Request {
    /// Whether this is a change that its sender wants only under a condition.
    pub fn has_precondition(&self) -> bool {
        self.operation.changes_something() && (self.if_tag.is_some() || self.unless_tag.is_some())
    }

    /// Fails unless the conditions are true of a resource with this ETag. On a read,
    /// [`Self::unless_tag`] is no reason to fail; see [`Self::is_unchanged`].
    pub fn check_precondition(&self, exists: bool, tag: Option<&str>) -> Result<()> {
        let is_strong_match = |listed: &str| !listed.starts_with("W/") && Some(listed) == tag;
        let fault = match self.if_tag.as_deref() {
            Some(_) if !exists => "If-Match: the resource does not exist",
            Some(list) if !tags(list).any(|listed| listed == "*" || is_strong_match(listed)) => {
                match tag {
                    None => "If-Match: the resource has no ETag to compare with",
                    Some(tag) if tag.starts_with("W/") => "If-Match: the resource's ETag is weak",
                    Some(_) => "If-Match: the resource has another ETag by now",
                }
            }
            _ if self.operation.changes_something() && exists && self.is_unchanged(tag) => {
                "If-None-Match: the resource exists, and matches"
            }
            _ => return Ok(()),
        };
        Err(Error::precondition_failed(fault))
    }

    /// Whether [`Self::unless_tag`] matches a resource that exists and has this ETag.
    pub fn is_unchanged(&self, tag: Option<&str>) -> bool {
        fn opaque(tag: &str) -> &str {
            tag.strip_prefix("W/").unwrap_or(tag)
        }
        let mut listed = self.unless_tag.iter().flat_map(|list| tags(list));
        listed.any(|listed| listed == "*" || Some(opaque(listed)) == tag.map(opaque))
    }
}

/// Splits a list of ETags. A comma between quotes belongs to the tag.
fn tags(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let is_separator = move |letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    };
    list.split(is_separator).map(str::trim)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Operation, Path};

    fn passes(if_tag: Option<&str>, unless_tag: Option<&str>, tag: Option<Option<&str>>) -> bool {
        let request = Request {
            if_tag: if_tag.map(Into::into),
            unless_tag: unless_tag.map(Into::into),
            ..Request::new(Operation::Update, Path::default())
        };
        request.check_precondition(tag.is_some(), tag.flatten()).is_ok()
    }

    #[test]
    fn if_match_needs_an_equal_strong_tag_anywhere_in_its_list() {
        assert!(passes(Some(r#""a", "b,c""#), None, Some(Some(r#""b,c""#))));
        assert!(!passes(Some(r#""a", "b,c""#), None, Some(Some(r#""b""#))));
        assert!(!passes(Some(r#"W/"a""#), None, Some(Some(r#"W/"a""#))));
        assert!(!passes(Some(r#""a""#), None, Some(None)));
    }

    #[test]
    fn a_star_asks_whether_the_resource_exists() {
        assert!(passes(Some("*"), None, Some(None)) && !passes(Some("*"), None, None));
        assert!(passes(None, Some("*"), None) && !passes(None, Some("*"), Some(None)));
    }

    #[test]
    fn if_none_match_compares_weakly() {
        assert!(!passes(None, Some(r#"W/"a""#), Some(Some(r#""a""#))));
        assert!(passes(None, Some(r#""b""#), Some(Some(r#""a""#))));
    }
}
