//! Carries out a write when the twin's turn comes.

use std::time::{Duration, Instant};

use spokewise_core::{
    Error, ErrorKind, Health, NEW_NODE, Operation, Outcome, Path, Provider, Request, Response,
    Result, Turn, Value,
};
use spokewise_payload::incoming::Incoming;

use super::plan::{WritePlan, body, plan, text_in, twin_in};
use super::preconditions;
use super::view::TwinsView;
use crate::graph::{Binding, Edit};
use crate::language::{Class, Document};
use crate::space::MODELS;
use crate::twins::{Conditions, LINKS_TURN, etag_mismatch, refusal};

impl TwinsView {
    pub(super) async fn change(&self, mut request: Request) -> Result<Response> {
        request.query.expect_only(&[])?;
        let document = preconditions::written_document(&request);
        request.if_tag = request.if_tag.or_else(|| preconditions::tag_in(document.as_ref()?));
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
                preconditions::check(&request, true, None)?;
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
        if !self.twins.graph.lock().twins.contains_key(id)
            || request.operation == Operation::Delete
            || request.has_precondition()
        {
            self.twins.backend.refresh(&self.twins, id, Instant::now()).await?;
        }
        let (plan, conditions) = self.checked_plan(id, &request, document.as_ref())?;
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
                self.write_to_device(turn, &binding, value, &request).await
            }
            WritePlan::Command(invocation) => invocation.run(turn, &request).await,
        }
    }

    /// Plans a write if its preconditions are true. Returns what the backend must check again.
    fn checked_plan(
        &self,
        id: &str,
        request: &Request,
        document: Option<&Value>,
    ) -> Result<(WritePlan, Conditions)> {
        let graph = self.twins.graph.lock();
        let (space, twin) = (self.space(&graph), graph.twins.get(id));
        if let Some((document, twin)) = document.zip(twin) {
            preconditions::check_identity(document, id, twin)?;
        }
        let plan = plan(space, id, request);
        let mut conditions = Conditions { deadline: request.deadline, ..Conditions::default() };
        if request.has_precondition() {
            let exists = preconditions::target_exists(space, id, &request.path);
            // A path that leads nowhere is not found, whatever the conditions are.
            if exists || plan.is_ok() {
                preconditions::check(request, exists, twin)?;
            }
            let version = twin.filter(|_| preconditions::names_a_tag(request));
            conditions.if_tag = version.map(|twin| twin.tag.clone());
            conditions.must_be_new = !exists && request.unless_tag.is_some();
        }
        Ok((plan?, conditions))
    }

    async fn write_to_device(
        &self,
        turn: Turn<String>,
        binding: &Binding,
        value: Value,
        request: &Request,
    ) -> Result<Response> {
        let (unit, in_twin) = {
            let graph = self.twins.graph.lock();
            let stored = graph.twin(&binding.twin)?.values.get(&binding.key);
            let in_twin = preconditions::names_a_tag(request)
                .then(|| stored.map(|stored| stored.value.clone()).unwrap_or_default());
            (graph.space().bound_unit(binding), in_twin)
        };
        let next = binding.writes.enter([()]);
        drop(turn);
        let _next = next.wait().await;
        // The twin follows its device with a delay, in which its ETag misses a change.
        if let Some(in_twin) = in_twin {
            let reading = binding.read(request.hops, Some(Duration::ZERO)).await?;
            if self.twins.graph.lock().device_reading(binding, reading).0.value != in_twin {
                return Err(etag_mismatch());
            }
        }
        binding.write((value, unit), request.hops, request.redelivered).await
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
