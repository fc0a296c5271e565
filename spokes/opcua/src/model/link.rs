//! A session on a server, together with the caches that are valid for only as long as it lasts.

use std::ops::Deref;
use std::sync::Arc;

use opcua::types::{AttributeId, NodeId, Variant};
use spokewise_core::{Path, Result};

use super::Model;
use crate::client::{ActiveSession, read_id, usable};
use crate::ids::Namespace;
use crate::namespaces::Namespaces;
use crate::types::TypeCache;

/// What all sessions of the hub share of one connection.
pub struct SharedLink {
    session: ActiveSession,
    pub model: Model,
    pub types: TypeCache,
}

impl Deref for SharedLink {
    type Target = ActiveSession;

    fn deref(&self) -> &ActiveSession {
        &self.session
    }
}

/// A connection as one session sees it, with that session's namespace indexes.
#[derive(Clone)]
pub struct Link {
    pub shared: Arc<SharedLink>,
    pub namespaces: Arc<Namespaces>,
}

impl Deref for Link {
    type Target = SharedLink;

    fn deref(&self) -> &SharedLink {
        &self.shared
    }
}

impl SharedLink {
    pub fn new(session: ActiveSession) -> Self {
        Self { session, model: Model::default(), types: TypeCache::default() }
    }

    /// Returns a link that uses the server's own namespace indexes.
    pub fn link(self: &Arc<Self>) -> Link {
        let namespaces = Arc::new(Namespaces::new(self.namespace_table.borrow().clone()));
        Link { shared: self.clone(), namespaces }
    }
}

impl Link {
    pub fn path(&self, node: &NodeId) -> Path {
        self.namespaces.path(node)
    }

    /// Returns the server's index. For an unknown URI the table is read again, since it may be new.
    pub async fn namespace_index(&self, namespace: &Namespace) -> Result<u16> {
        match (self.namespaces.index(namespace), namespace) {
            (Err(_), Namespace::Uri(_)) => {
                self.reread_namespaces().await?;
                self.shared.link().namespaces.index(namespace)
            }
            (index, _) => index,
        }
    }

    /// Reads an attribute's value. Any bad status is an error.
    pub async fn attribute(&self, node: &NodeId, attribute: AttributeId) -> Result<Variant> {
        usable(self.read(node, attribute as u32).await?).map_err(|error| error.at(self.path(node)))
    }

    /// Reads several attributes in one call. Those that the node lacks or hides are empty. It is an
    /// error only if the first is refused, or if the server cannot answer at present.
    pub async fn attributes<const N: usize>(
        &self,
        node: &NodeId,
        attributes: [AttributeId; N],
    ) -> Result<[Variant; N]> {
        let items = attributes.iter().map(|attribute| read_id(node, *attribute as u32)).collect();
        let mut values = std::array::from_fn(|_| Variant::Empty);
        for (index, answer) in self.reads.many(items, None).await.into_iter().enumerate() {
            match usable(answer?) {
                Ok(value) => values[index] = value,
                Err(error) if index == 0 || error.kind.is_outage() => {
                    return Err(error.at(self.path(node)));
                }
                Err(_) => {}
            }
        }
        Ok(values)
    }
}
