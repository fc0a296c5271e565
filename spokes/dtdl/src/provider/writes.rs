//! Carries out a write when the twin's turn comes.

use std::time::Instant;

use spokewise_core::{
    Error, ErrorKind, Health, NEW_NODE, Operation, Outcome, Path, Provider, Request, Response,
    Result,
};
use spokewise_payload::incoming::Incoming;

use super::plan::{WritePlan, body, plan, text_in, twin_in};
use super::view::TwinsView;
use crate::graph::Edit;
use crate::language::{Class, Document};
use crate::space::MODELS;
use crate::twins::{Conditions, LINKS_TURN, refusal};

impl TwinsView {
    pub(super) async fn change(&self, request: Request) -> Result<Response> {
        request.query.expect_only(&[])?;
        let new_node = (request.operation == Operation::Create
            && request.path.segments().len() == 1)
            .then(|| body(&request).ok())
            .flatten();
        let id = match twin_in(&request.path) {
            Some(id) => id,
            None if request.path == Path::new([NEW_NODE]) => text_in(
                new_node.as_ref().and_then(|document| document.field("node")),
                "browsename",
            )?,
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
            .enter([id].into_iter().chain(may_link.then_some(LINKS_TURN)).map(str::to_owned))
            .wait()
            .await;
        Health::require(self.health()).await?;
        if !self.twins.graph.lock().twins.contains_key(id) || request.operation == Operation::Delete
        {
            self.twins.backend.refresh(&self.twins, id, Instant::now()).await?;
        }
        let plan = plan(self.space(&self.twins.graph.lock()), id, &request)?;
        let conditions = Conditions { if_tag: request.if_tag.clone(), deadline: request.deadline };
        let done = if request.operation == Operation::Delete {
            Outcome::Deleted
        } else {
            Outcome::Changed
        };
        match plan {
            WritePlan::Nothing => Ok(done.into()),
            WritePlan::Edit(edit, location) => {
                let is_of_twin = !matches!(edit, Edit::Link(..) | Edit::Delete);
                let tag = Some(self.twins.edit(turn, id, edit, conditions).await?)
                    .filter(|tag| is_of_twin && !tag.is_empty());
                let outcome = if location.is_some() { Outcome::Created } else { done };
                Ok(Response { location, tag, ..outcome.into() })
            }
            WritePlan::ToDevice(binding, value) => {
                let next = binding.writes.enter([()]);
                drop(turn);
                binding.write(next, value, request.hops).await
            }
            WritePlan::Command(invocation) => invocation.run(turn, &request).await,
        }
    }

    /// False only for a path that is known to lead to something other than a relationship.
    fn may_be_link(&self, path: &Path) -> bool {
        let graph = self.twins.graph.lock();
        let Ok(location) = graph.space().find(path) else { return true };
        graph.mapped.model[location.element].class == Class::Relationship
            || path.segments().iter().any(|segment| segment == "Links")
    }

    async fn add_models(&self, request: &Request) -> Result<Response> {
        Health::require(self.health()).await?;
        let text = Incoming::required(request.payload.as_ref())?.text()?;
        let document = Document::parse("the body", text.trim_start_matches('\u{feff}'))
            .map_err(|fault| refusal(&[fault]))?;
        let twins = self.twins.clone();
        // The task finishes even if the caller leaves, so that the graph never lacks what is
        // stored.
        let adding =
            tokio::spawn(async move { twins.backend.add_models(&twins, vec![document]).await });
        adding.await.unwrap_or_else(|_| Err(Error::shutdown())).map(|()| Outcome::Created.into())
    }
}
