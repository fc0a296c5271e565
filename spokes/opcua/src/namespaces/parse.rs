//! Reads identifiers and names that a consumer has written with the session's indexes.

use opcua::types::{ExpandedNodeId, NodeId, QualifiedName, UAString};
use spokewise_core::{Error, Path, Result, excerpt};

use super::Namespaces;
use crate::ids::{Namespace, has_prefix, identifier, split_index};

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

fn split_namespace(text: &str) -> Result<(Namespace, &str)> {
    match text.split_once(';') {
        Some((namespace, rest)) if text.starts_with("ns=") || text.starts_with("nsu=") => {
            Ok((Namespace::parse(&namespace.replace("%3B", ";").replace("%25", "%"))?, rest))
        }
        _ => Ok((Namespace::Index(0), text)),
    }
}

fn not_a_node_id(text: &str) -> Error {
    Error::invalid(format!("{} is not a node, such as /2/Pump or ns=2;s=Pump", excerpt(text)))
}

#[cfg(test)]
mod tests {
    use opcua::types::{Guid, Identifier};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use spokewise_core::ErrorKind;

    use super::*;
    use crate::ids::{path, text};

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
