//! Node identifiers as text and as paths. The library's own parsers panic on some text.

use opcua::types::{ByteString, ExpandedNodeId, Guid, Identifier, NodeId, QualifiedName, UAString};
use spokewise_core::{Error, Named, Path, Result, excerpt};
use spokewise_payload::convert;

use crate::namespaces::Namespaces;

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

impl Namespaces {
    /// Reads `ns=2;s=Pump`, `nsu=urn:plant;s=Pump`, `i=85` or the path `/2/Pump`.
    pub fn node_id(&self, text: &str) -> Result<NodeId> {
        let (namespace, identifier) = if text.starts_with('/') {
            match text.parse::<Path>()?.segments() {
                [namespace, name] => {
                    let namespace = self.index(&Namespace::parse(namespace)?)?;
                    (namespace, identifier(name, namespace)?)
                }
                _ => return Err(not_a_node_id(text)),
            }
        } else {
            let (namespace, name) = split_namespace(text)?;
            if !has_prefix(name) {
                return Err(not_a_node_id(text));
            }
            (self.index(&namespace)?, identifier(name, 0)?)
        };
        Ok(NodeId { namespace, identifier })
    }

    /// Like [`Self::node_id`], but keeps a URI as it is and allows `svr=1;` in front.
    pub fn expanded_node_id(&self, text: &str) -> Result<ExpandedNodeId> {
        let (server_index, rest) = match text.strip_prefix("svr=").and_then(|t| t.split_once(';')) {
            Some((index, rest)) => (index.parse().map_err(|_| not_a_node_id(text))?, rest),
            None => (0, text),
        };
        let (node_id, namespace_uri) = match split_namespace(rest)? {
            (Namespace::Uri(uri), name) if uri.is_empty() || !has_prefix(name) => {
                return Err(not_a_node_id(text));
            }
            (Namespace::Uri(uri), name) => (self.node_id(name)?, uri.into()),
            _ => (self.node_id(rest)?, UAString::null()),
        };
        Ok(ExpandedNodeId { node_id, namespace_uri, server_index })
    }

    /// Reads `2:Name`, `nsu=urn:plant;Name`, or a bare name in the `default` namespace.
    pub fn qualified_name(&self, text: &str, default: u16) -> Result<QualifiedName> {
        if text.starts_with("nsu=") {
            let (namespace, name) = split_namespace(text)?;
            return Ok(QualifiedName::new(self.index(&namespace)?, name));
        }
        Ok(match split_index(text) {
            Some((namespace, name)) => QualifiedName::new(self.server_index(namespace)?, name),
            None => QualifiedName::new(default, text),
        })
    }
}

/// Splits `2:Name`.
pub fn split_index(text: &str) -> Option<(u16, &str)> {
    let (digits, name) = text.split_once(':')?;
    digits.bytes().all(|byte| byte.is_ascii_digit()).then_some((digits.parse().ok()?, name))
}

fn split_namespace(text: &str) -> Result<(Namespace, &str)> {
    match text.split_once(';') {
        Some((namespace, rest)) if text.starts_with("ns=") || text.starts_with("nsu=") => {
            Ok((Namespace::parse(&namespace.replace("%3B", ";").replace("%25", "%"))?, rest))
        }
        _ => Ok((Namespace::Index(0), text)),
    }
}

fn has_prefix(name: &str) -> bool {
    PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

fn not_a_node_id(text: &str) -> Error {
    Error::invalid(format!("{} is not a node, such as /2/Pump or ns=2;s=Pump", excerpt(text)))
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use spokewise_core::ErrorKind;

    use super::*;

    fn any_id() -> impl Strategy<Value = NodeId> {
        let identifier = prop_oneof![
            any::<u32>().prop_map(Identifier::Numeric),
            "(i=|s=|nsu=|\\.{1,2})?(.{0,6}|[;/%:\" ]{0,4})"
                .prop_map(|text| Identifier::String(text.into())),
            any::<[u8; 16]>().prop_map(|bytes| Identifier::Guid(Guid::from_bytes(bytes))),
            any::<Vec<u8>>().prop_map(|bytes| Identifier::ByteString(bytes.into())),
        ];
        (0..3_u16, identifier).prop_map(|(namespace, identifier)| NodeId { namespace, identifier })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(4840),
            failure_persistence: None,
            ..ProptestConfig::with_cases(2000)
        })]

        #[test]
        fn any_identifier_survives_its_path_and_its_text(id in any_id()) {
            let namespaces = Namespaces::default();
            prop_assert_eq!(&namespaces.node_id(&path(&id).to_string()).unwrap(), &id);
            prop_assert_eq!(&namespaces.node_id(&text(&id)).unwrap(), &id);
        }
    }

    #[test]
    fn a_uri_is_looked_up_and_never_guessed() {
        let namespaces = Namespaces::new(["a:0".into(), "urn:a;b".into()].into());
        assert_eq!(namespaces.node_id("nsu=urn:a%3Bb;s=x;y").unwrap(), NodeId::new(1, "x;y"));
        assert_eq!(namespaces.node_id("nsu=urn:c;s=x").unwrap_err().kind, ErrorKind::NotFound);
        assert_eq!(namespaces.node_id("é").unwrap_err().kind, ErrorKind::Invalid);
    }

    #[test]
    fn an_identifier_has_exactly_one_namespace() {
        for text in ["nsu=urn:a;ns=2;s=x", "nsu=urn:a;/2/x", "nsu=;s=x"] {
            let error = Namespaces::default().expanded_node_id(text).unwrap_err();
            assert_eq!(error.kind, ErrorKind::Invalid, "{text}");
        }
    }
}
