//! Node identifiers as text and as paths. The library's own parsers panic on some text.

use opcua::types::{ByteString, ExpandedNodeId, Guid, Identifier, NodeId, QualifiedName};
use spokewise_core::{Error, Named, Path, Result, excerpt};
use spokewise_payload::convert;

const PREFIXES: [&str; 4] = ["i=", "s=", "g=", "b="];

#[derive(Debug, Clone, PartialEq)]
pub enum Namespace {
    Index(u16),
    Uri(String),
}

impl Namespace {
    pub fn parse(text: &str) -> Result<Self> {
        if let Some(uri) = text.strip_prefix("nsu=") {
            return Ok(Self::Uri(uri.to_owned()));
        }
        let digits = text.strip_prefix("ns=").unwrap_or(text);
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(Self::Uri(text.to_owned()));
        }
        digits.parse().map(Self::Index).map_err(|_| {
            Error::invalid(format!("{} is not a namespace index from 0 to 65535", excerpt(text)))
        })
    }
}

/// Splits `2:Name`.
pub fn split_index(text: &str) -> Option<(u16, &str)> {
    let (digits, name) = text.split_once(':')?;
    digits.bytes().all(|byte| byte.is_ascii_digit()).then_some((digits.parse().ok()?, name))
}

pub fn has_prefix(name: &str) -> bool {
    PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Reads a path's name. It is numeric in namespace 0 and a string elsewhere, unless it has a
/// prefix.
pub fn identifier(name: &str, namespace: u16) -> Result<Identifier> {
    let (prefix, rest) = match name.split_at_checked(2) {
        Some(parts) if has_prefix(name) => parts,
        _ => (if namespace == 0 { "i=" } else { "s=" }, name),
    };
    let (identifier, expected) = match prefix {
        "i=" => (rest.parse().ok().map(Identifier::Numeric), "a number; write a string as s=Name"),
        "g=" => {
            let guid = rest.parse::<uuid::Uuid>().ok().map(Guid::from);
            (guid.map(Identifier::Guid), "a GUID")
        }
        "b=" => {
            (convert::from_base64(rest).map(ByteString::from).map(Identifier::ByteString), "base64")
        }
        _ => ((!name.is_empty()).then(|| Identifier::String(rest.into())), "a name"),
    };
    identifier
        .ok_or_else(|| Error::invalid(format!("the node name {} is not {expected}", excerpt(name))))
}

/// Returns the shortest name that [`identifier`] reads back as this one.
pub fn name(id: &NodeId) -> String {
    match &id.identifier {
        Identifier::Numeric(number) if id.namespace == 0 => number.to_string(),
        // Clients would remove an empty segment, `.` or `..` from a URL.
        Identifier::String(text)
            if id.namespace != 0
                && !has_prefix(text.as_ref())
                && !matches!(text.as_ref(), "" | "." | "..") =>
        {
            text.as_ref().to_owned()
        }
        other => prefixed(other),
    }
}

fn prefixed(identifier: &Identifier) -> String {
    match identifier {
        Identifier::String(text) => format!("s={}", text.as_ref()),
        Identifier::Guid(guid) => format!("g={}", uuid::Uuid::from_bytes_le(guid.to_bytes())),
        other => other.to_string(),
    }
}

pub fn path(id: &NodeId) -> Path {
    Path::new([id.namespace.to_string(), name(id)])
}

/// Returns the number of a node that the standard defines.
pub fn standard(id: &NodeId) -> Option<u32> {
    id.as_u32().filter(|_| id.namespace == 0)
}

pub fn named(name: impl Into<String>, id: &NodeId) -> Named {
    Named { name: name.into(), path: path(id), standard: standard(id) }
}

pub fn text(id: &NodeId) -> String {
    match id.namespace {
        0 => prefixed(&id.identifier),
        namespace => format!("ns={namespace};{}", prefixed(&id.identifier)),
    }
}

pub fn expanded_text(id: &ExpandedNodeId) -> String {
    let local = match id.namespace_uri.as_ref() {
        "" => text(&id.node_id),
        uri => {
            let uri = uri.replace('%', "%25").replace(';', "%3B");
            format!("nsu={uri};{}", prefixed(&id.node_id.identifier))
        }
    };
    if id.server_index == 0 { local } else { format!("svr={};{local}", id.server_index) }
}

pub fn qualified_text(name: &QualifiedName) -> String {
    let bare = name.name.as_ref();
    if name.namespace_index == 0 && split_index(bare).is_none() && !bare.starts_with("nsu=") {
        bare.to_owned()
    } else {
        format!("{}:{bare}", name.namespace_index)
    }
}
