//! Carries out a request that changes something, in its turn.

use std::time::Instant;

use spokewise_core::{
    Error, ErrorKind, Health, NEW_NODE, Operation, Outcome, Path, Provider, Request, Response,
    Result,
};
use spokewise_payload::incoming::Incoming;

use super::plan::{Plan, body, plan, text_in};
use super::session::{Access, twin_in};
use crate::language::{Class, Document};
use crate::mapping::MODELS;
use crate::twins::{Edit, LINKS, Terms, refusal};

impl Access {
    pub(super) async fn change(&self, request: Request) -> Result<Response> {
        request.query.expect_only(&[])?;
        let new_node = (request.operation == Operation::Create
            && request.path.segments().len() == 1)
            .then(|| body(&request).ok())
            .flatten();
        let id = match twin_in(&request.path) {
            Some(id) => id,
            None if request.path == Path::new([NEW_NODE]) => {
                text_in(new_node.as_ref().and_then(|own| own.field("node")), "browsename")?
            }
            None if request.path == Path::new([MODELS])
                && request.operation != Operation::Delete =>
            {
                return self.add_models(&request).await;
            }
            None => {
                return Err(
                    ErrorKind::Unsupported.because(format!("{} cannot be changed", request.path))
                );
            }
        };
        let may_link = request.operation == Operation::Delete
            || request.path.segments().len() > 1 && self.may_be_link(&request.path);
        let turn = self
            .twins
            .turns
            .enter([id].into_iter().chain(may_link.then_some(LINKS)).map(str::to_owned))
            .wait()
            .await;
        Health::require(self.health()).await?;
        if !self.twins.graph.lock().twins.contains_key(id) || request.operation == Operation::Delete
        {
            self.twins.keeper.refresh(&self.twins, id, Instant::now()).await?;
        }
        let plan = plan(self.space(&self.twins.graph.lock()), id, &request)?;
        let terms = Terms { if_tag: request.if_tag.clone(), deadline: request.deadline };
        let done = if request.operation == Operation::Delete {
            Outcome::Deleted
        } else {
            Outcome::Changed
        };
        match plan {
            Plan::Nothing => Ok(done.into()),
            Plan::Edit(edit, location) => {
                let is_of_twin = !matches!(edit, Edit::Link(..) | Edit::Delete);
                let tag = Some(self.twins.edit(turn, id, edit, terms).await?)
                    .filter(|own| is_of_twin && !own.is_empty());
                let outcome = if location.is_some() { Outcome::Created } else { done };
                Ok(Response { location, tag, ..outcome.into() })
            }
            Plan::ToDevice(tie, value) => {
                let next = tie.writes.enter([()]);
                drop(turn);
                tie.write(next, value, request.hops).await
            }
            Plan::Command(invocation) => invocation.run(turn, &request).await,
        }
    }

    /// False only for a path that is known to lead to something other than a relationship.
    fn may_be_link(&self, path: &Path) -> bool {
        let graph = self.twins.graph.lock();
        let Ok(place) = graph.space().find(path) else { return true };
        graph.mapped.model[place.element].class == Class::Relationship
            || path.segments().iter().any(|own| own == "Links")
    }

    async fn add_models(&self, request: &Request) -> Result<Response> {
        Health::require(self.health()).await?;
        let text = Incoming::required(request.payload.as_ref())?.text()?;
        let document = Document::parse("the body", text.trim_start_matches('\u{feff}'))
            .map_err(|fault| refusal(&[fault]))?;
        let twins = self.twins.clone();
        // To its end, so that the graph never lacks what is stored.
        let adding =
            tokio::spawn(async move { twins.keeper.add_models(&twins, vec![document]).await });
        adding.await.unwrap_or_else(|_| Err(Error::shutdown())).map(|()| Outcome::Created.into())
    }
}

/// The request's path, and the twin that its body names.
pub fn reach(request: &Request) -> Vec<Path> {
    let document = request
        .operation
        .changes_something()
        .then(|| body(request).ok())
        .flatten()
        .unwrap_or_default();
    let is_new = request.path == Path::new([NEW_NODE]);
    let named = [
        text_in(Some(&document), "$targetId").map(|id| Path::new([id])),
        text_in(document.field("addReference"), "target").and_then(str::parse),
        text_in(document.field("node").filter(|_| is_new), "browsename").map(|id| Path::new([id])),
    ];
    named.into_iter().flatten().chain((!is_new).then(|| request.path.clone())).collect()
}
