//! A session as it is stored.

use anyhow::Context;
use serde::{Deserialize, Serialize};
use spokewise_core::Result;
use spokewise_store::{Edit, SESSIONS, Store, failure};

use crate::spec::Spec;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub spec: Spec,
    pub endpoint: String,
    /// The port of the session's own listener.
    pub port: Option<u16>,
    /// It comes from the configuration file, and goes when it is taken out of that.
    pub configured: bool,
    /// It comes from the file, and has been changed over the API since.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_edited: bool,
    /// A random number for each change, so that the ETag need not be made from any secret.
    #[serde(default)]
    pub revision: u64,
}

impl Record {
    /// Returns a new revision, which has no endpoint yet.
    pub(crate) fn new(spec: Spec, configured: bool) -> Self {
        let (endpoint, revision) = (String::new(), rand::random());
        Self { spec, endpoint, port: None, configured, is_edited: false, revision }
    }

    pub(crate) fn load_all(store: &Store) -> anyhow::Result<Vec<(String, Self)>> {
        let parse = |(id, text): (String, String)| {
            let record = serde_json::from_str(&text)
                .with_context(|| format!("the stored session {id} is damaged; `spokewise check-store --repair` removes it"))?;
            Ok((id, record))
        };
        store.backend().load(SESSIONS)?.into_iter().map(parse).collect()
    }

    pub(crate) async fn save(&self, store: &Store, id: &str) -> Result<()> {
        let text = serde_json::to_string(self).map_err(|fault| failure("written", fault))?;
        store.change(Edit::Set(SESSIONS.to_owned(), vec![(id.to_owned(), Some(text))])).await
    }

    /// Also removes all else that the session has stored.
    pub(crate) async fn delete(store: &Store, id: &str) -> Result<()> {
        store.change(Edit::RemoveSession(id.to_owned())).await
    }
}
