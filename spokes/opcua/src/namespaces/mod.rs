//! A server's namespace indexes, and the ones that a session's consumers use.
//!
//! A server may renumber its namespaces at each start. A session keeps the numbers that it first
//! saw. Every `NodeId` in this crate's client has the server's present index, and every path and
//! text has the session's. Only [`Namespaces`] converts between them.

mod parse;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use opcua::types::{ExpandedNodeId, NodeId, QualifiedName};
use spokewise_core::{Error, ErrorKind, Named, Path, Result, Status, excerpt};

use crate::ids::{self, Namespace};
use crate::wire::is_repaired;

/// No server has this index, so it stands for a namespace that the session has no number for yet.
const UNNUMBERED: u16 = u16::MAX;
pub const MAX_NAMESPACES: usize = 4096;

/// The namespace URIs, by index.
pub type Table = Arc<[String]>;

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Namespaces {
    server: Table,
    /// This is absent while the session and the server agree.
    renumbered: Option<Renumbering>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Renumbering {
    session: Table,
    to_server: Vec<Option<u16>>,
    to_session: Vec<Option<u16>>,
}

/// Returns the session's table after it has seen this server. An index that has a meaning keeps it,
/// unless the settings state another. A new index means what it means at the server, and a
/// namespace whose index is taken gets the next free one.
pub fn extend(session: &[String], server: &[String], stated: &BTreeMap<u16, String>) -> Table {
    let mut table = [session, server.get(session.len()..).unwrap_or_default()].concat();
    for (index, uri) in stated {
        let index = usize::from(*index);
        table.resize(table.len().max(index + 1), String::new());
        table[index].clone_from(uri);
    }
    let unplaced = counterparts(server, &table, false).into_iter().zip(server);
    let unplaced = unplaced.filter(|(place, uri)| place.is_none() && !uri.is_empty());
    table.extend(unplaced.map(|(_, uri)| uri.clone()));
    table.truncate(MAX_NAMESPACES);
    table.into()
}

/// Returns, for each index of `from`, the index of the same namespace in `to`. If a server lists
/// one URI twice, the first goes to the first and the second to the second.
fn counterparts(from: &[String], to: &[String], takes_aliases: bool) -> Vec<Option<u16>> {
    let mut places = HashMap::<&str, Vec<u16>>::new();
    (0..=u16::MAX).zip(to).for_each(|(index, uri)| places.entry(uri).or_default().push(index));
    let mut seen = HashMap::<&str, usize>::new();
    let each = (0..=u16::MAX).zip(from).map(|(index, uri)| {
        let earlier = *seen.entry(uri).and_modify(|count| *count += 1).or_insert(0);
        match places.get(uri.as_str()).map(Vec::as_slice) {
            _ if index == 0 => Some(0),
            // An entry without a URI cannot be found at another index.
            Some(places) if uri.is_empty() => places.contains(&index).then_some(index),
            Some([only]) if takes_aliases => Some(*only),
            places => places?.get(earlier).copied(),
        }
    });
    each.collect()
}

impl Namespaces {
    pub fn new(server: Table) -> Self {
        Self { server, renumbered: None }
    }

    pub fn renumbered(server: Table, session: Table) -> Self {
        let renumbered = (server != session).then(|| Renumbering {
            to_server: counterparts(&session, &server, true),
            to_session: counterparts(&server, &session, false),
            session,
        });
        Self { server, renumbered }
    }

    /// Where a namespace has several indexes, answers have the one that the settings state.
    pub fn preferring(mut self, stated: impl IntoIterator<Item = u16>) -> Self {
        if let Some(Renumbering { to_server, to_session, .. }) = &mut self.renumbered {
            for index in stated {
                if let Some(Some(place)) = to_server.get(usize::from(index)) {
                    to_session[usize::from(*place)] = Some(index);
                }
            }
        }
        self
    }

    pub fn server_table(&self) -> &Table {
        &self.server
    }

    /// Returns the session's table, if it differs from the server's.
    pub fn session_table(&self) -> Option<&Table> {
        self.renumbered.as_ref().map(|renumbering| &renumbering.session)
    }

    /// Returns the server's index of a namespace that a consumer has named.
    pub fn index(&self, namespace: &Namespace) -> Result<u16> {
        let uri = match namespace {
            Namespace::Index(index) => return self.server_index(*index),
            Namespace::Uri(uri) => uri,
        };
        let index = self.server.iter().position(|known| known == uri);
        index.and_then(|index| u16::try_from(index).ok()).ok_or_else(|| {
            let kind = if uri.contains(':') { ErrorKind::NotFound } else { ErrorKind::Invalid };
            kind.because(format!(
                "the server has no namespace {}; a path starts with a namespace's index, its \
                 percent-encoded URI (/0/2255/value lists them) or Objects",
                excerpt(uri)
            ))
        })
    }

    pub fn server_index(&self, index: u16) -> Result<u16> {
        let Some(Renumbering { session, to_server, .. }) = &self.renumbered else {
            return Ok(index);
        };
        let refuse = |detail: String| -> Error {
            ErrorKind::NotFound.because(detail).with_status(Status::GONE)
        };
        match to_server.get(usize::from(index)) {
            Some(Some(index)) => Ok(*index),
            Some(None) => Err(refuse(format!(
                "in this session the namespace index {index} means {}, which the server no longer \
                 lists; /0/2255/value gives the session's indexes, and the setting namespaces \
                 changes them",
                excerpt(&session[usize::from(index)])
            ))),
            None if usize::from(index) >= self.server.len() => Ok(index),
            None => Err(refuse(format!("this session has no namespace index {index}"))),
        }
    }

    pub fn session_index(&self, index: u16) -> u16 {
        let Some(Renumbering { session, to_session, .. }) = &self.renumbered else { return index };
        match to_session.get(usize::from(index)) {
            Some(known) => known.unwrap_or(UNNUMBERED),
            None if index == 0 || usize::from(index) >= session.len() => index,
            None => UNNUMBERED,
        }
    }

    /// Returns the URI at one of the server's indexes.
    pub fn uri(&self, index: u16) -> Option<&str> {
        self.server.get(usize::from(index)).map(String::as_str)
    }

    /// Returns the identifier on this server, or `None` for a node that cannot be asked for here.
    pub fn local(&self, id: &ExpandedNodeId) -> Option<NodeId> {
        let namespace = match id.namespace_uri.as_ref() {
            "" => id.node_id.namespace,
            uri => self.index(&Namespace::Uri(uri.to_owned())).ok()?,
        };
        let identifier = id.node_id.identifier.clone();
        (id.server_index == 0 && !is_repaired(&id.node_id))
            .then_some(NodeId { namespace, identifier })
    }

    fn shown(&self, id: &NodeId) -> NodeId {
        NodeId { namespace: self.session_index(id.namespace), identifier: id.identifier.clone() }
    }

    pub fn path(&self, id: &NodeId) -> Path {
        Path::new([self.session_index(id.namespace).to_string(), ids::name(id)])
    }

    pub fn named(&self, name: impl Into<String>, id: &NodeId) -> Named {
        ids::named(name, &self.shown(id))
    }

    pub fn text(&self, id: &NodeId) -> String {
        ids::text(&self.shown(id))
    }

    /// Returns a text that means the same in every session.
    pub fn text_by_uri(&self, id: &NodeId) -> String {
        let uri = self.uri(id.namespace).filter(|_| id.namespace != 0).unwrap_or_default();
        ids::expanded_text(&ExpandedNodeId { namespace_uri: uri.into(), ..id.clone().into() })
    }

    pub fn expanded_text(&self, id: &ExpandedNodeId) -> String {
        ids::expanded_text(&ExpandedNodeId { node_id: self.shown(&id.node_id), ..id.clone() })
    }

    pub fn qualified_text(&self, name: &QualifiedName) -> String {
        let namespace_index = self.session_index(name.namespace_index);
        ids::qualified_text(&QualifiedName { namespace_index, ..name.clone() })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn table(uris: &str) -> Table {
        uris.split(' ').map(|uri| uri.replace('-', "")).collect()
    }

    fn after(session: &str, server: &str) -> Namespaces {
        let session = extend(&table(session), &table(server), &BTreeMap::new());
        Namespaces::renumbered(table(server), session)
    }

    #[test]
    fn an_index_follows_its_namespace_in_both_directions() {
        let swapped = after("ua app oven press", "ua app press oven");
        assert_eq!(swapped.node_id("/2/Set").unwrap(), NodeId::new(3, "Set"));
        assert_eq!(swapped.node_id("ns=3;i=1").unwrap(), NodeId::new(2, 1));
        assert_eq!(swapped.qualified_name("2:Set", 0).unwrap(), QualifiedName::new(3, "Set"));
        assert_eq!(swapped.path(&NodeId::new(3, "Set")).to_string(), "/2/Set");
        assert_eq!(swapped.qualified_text(&QualifiedName::new(2, "Set")), "3:Set");
    }

    #[test]
    fn an_index_whose_namespace_has_gone_is_refused_with_its_uri() {
        let replaced = after("ua app urn:oven", "ua app urn:press");
        let refusal = replaced.node_id("/2/Set").unwrap_err();
        assert!(refusal.kind == ErrorKind::NotFound && refusal.detail.contains("urn:oven"));
        assert_eq!(replaced.text(&NodeId::new(2, 7)), "ns=3;i=7");
    }

    #[test]
    fn a_new_index_means_what_it_means_at_the_server() {
        let shifted = after("ua app oven", "ua app press oven");
        assert_eq!(shifted.session_table(), Some(&table("ua app oven oven press")));
        assert_eq!([2, 3, 4].map(|index| shifted.server_index(index).unwrap()), [3, 3, 2]);
        assert_eq!([2, 3].map(|index| shifted.session_index(index)), [4, 2]);
    }

    #[test]
    fn a_server_that_hides_its_table_is_not_taken_to_be_unchanged() {
        let hidden = Namespaces::renumbered(Table::default(), table("ua app oven"));
        assert!(hidden.server_index(2).is_err());
        assert_eq!((hidden.server_index(0).unwrap(), hidden.session_index(0)), (0, 0));
    }

    #[test]
    fn repeated_and_empty_uris_stay_apart() {
        let odd = after("ua x x - gone", "ua x x -");
        assert_eq!([1, 2, 3].map(|index| odd.server_index(index).unwrap()), [1, 2, 3]);
        assert!(after("ua - oven", "ua oven -").server_index(1).is_err());
    }

    #[test]
    fn a_stated_index_comes_before_what_was_seen() {
        let stated = BTreeMap::from([(1, "new".to_owned()), (4, "oven".to_owned())]);
        let session = extend(&table("ua old oven"), &table("ua new oven"), &stated);
        assert_eq!(session, table("ua new oven - oven"));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(2255),
            failure_persistence: None,
            ..ProptestConfig::with_cases(500)
        })]

        #[test]
        fn no_series_of_restarts_gives_an_index_another_meaning(
            starts in prop::collection::vec(
                prop::sample::subsequence(vec!["a", "b", "c", "d", "e"], 0..5).prop_shuffle(),
                1..6,
            )
        ) {
            let mut session = Table::default();
            for uris in starts {
                let server: Table = ["ua"].iter().chain(&uris).map(|uri| uri.to_string()).collect();
                let extended = extend(&session, &server, &BTreeMap::new());
                prop_assert!(extended.starts_with(&session));
                session = extended;
                let namespaces = Namespaces::renumbered(server.clone(), session.clone());
                for (index, uri) in (0..).zip(session.iter()) {
                    let reached = namespaces.server_index(index).ok().and_then(|at| namespaces.uri(at));
                    prop_assert_eq!(reached, server.contains(uri).then_some(uri.as_str()));
                }
                for (index, uri) in (0..).zip(server.iter()) {
                    prop_assert_eq!(&session[usize::from(namespaces.session_index(index))], uri);
                }
            }
        }
    }
}
