//! The contract of a wrapper: each method reaches the provider inside, unless it says otherwise.

use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{
    Candidate, Change, Changes, Ending, Health, Node, NodeClass, Path, Provider, Reading,
    Reference, Request, Reshaped, Response, Result, async_trait,
};
use tokio::sync::watch;

use crate::{observe, path, read, settle};

/// The methods of [`Provider`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Call,
    Observe,
    Browse,
    MayBeType,
    Subtypes,
    ModelChanges,
    Candidates,
    Reach,
    Canonical,
    Places,
    Mapping,
    ChecksPreconditions,
    TakesDeadband,
    Health,
    Close,
}

/// Fails unless the wrapper forwards all methods but exactly those in `except`.
///
/// It reads `/probe`, so a wrapper with rules must allow that.
pub async fn assert_forwards(
    wrap: impl AsyncFnOnce(Arc<dyn Provider>) -> Arc<dyn Provider>,
    except: &[Method],
) {
    let probe = Arc::new(Probe::default());
    let wrapper = wrap(probe.clone()).await;
    let (at, request) = (path("/probe"), || read("/probe"));
    let first = async |changes: Result<Changes>| {
        settle().await;
        changes.ok()?.try_next()?.ok()
    };
    let mut forwarded = vec![
        (Method::Call, wrapper.call(request()).await == probe.call(request()).await),
        (
            Method::Observe,
            first(wrapper.observe(observe("/probe")).await).await
                == first(probe.observe(observe("/probe")).await).await,
        ),
        (Method::Browse, wrapper.browse(request()).await == probe.browse(request()).await),
        (Method::MayBeType, wrapper.may_be_type(&at) == probe.may_be_type(&at)),
        (Method::Subtypes, wrapper.subtypes(58).await == probe.subtypes(58).await),
        (
            Method::ModelChanges,
            first(wrapper.model_changes().await).await == first(probe.model_changes().await).await,
        ),
        (Method::Candidates, wrapper.candidates() == probe.candidates()),
        (Method::Reach, wrapper.reach(&request()) == probe.reach(&request())),
        (Method::Canonical, wrapper.canonical(&at).await == probe.canonical(&at).await),
        (Method::Places, wrapper.places(&request()).await == probe.places(&request()).await),
        (Method::Mapping, wrapper.mapping(&request()).is_some()),
        (Method::ChecksPreconditions, wrapper.checks_preconditions()),
        (Method::TakesDeadband, wrapper.takes_deadband()),
        (Method::Health, *wrapper.health().borrow() == *probe.health().borrow()),
    ];
    wrapper.close(Ending::Deleted).await;
    forwarded.push((Method::Close, *probe.ending.lock() == Some(Ending::Deleted)));
    let dropped = forwarded.iter().filter(|(_, is_forwarded)| !is_forwarded);
    let dropped: Vec<_> = dropped.map(|(method, _)| *method).collect();
    assert_eq!(dropped, except, "the methods that do not reach the inner provider");
}

/// Each of its answers differs from what the trait's default method would give.
#[derive(Default)]
struct Probe {
    ending: Mutex<Option<Ending>>,
}

fn stream_of(change: Arc<Change>) -> Result<Changes> {
    let (feed, changes) = Changes::channel();
    feed.send(change, 3);
    Ok(changes)
}

#[async_trait]
impl Provider for Probe {
    async fn call(&self, _: Request) -> Result<Response> {
        Ok(Response { tag: Some("probe".to_owned()), ..Reading::good(1).into() })
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        stream_of(Change::value(request.path, Reading::good(2)))
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        Ok(Node { id: "probe".to_owned(), ..Node::new(request.path, NodeClass::View) })
    }

    fn may_be_type(&self, _: &Path) -> bool {
        true
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        Ok(vec![Node::new(path(&format!("/probe/{standard}")), NodeClass::ObjectType).as_child()])
    }

    async fn model_changes(&self) -> Result<Changes> {
        stream_of(Reshaped::Added.at(path("/probe/new")))
    }

    fn candidates(&self) -> Vec<Candidate> {
        vec![Candidate { path: "probe".to_owned(), is_exposed: true }]
    }

    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        Ok(vec![request.path.clone(), request.path.join("also")])
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        Ok(path.join("canonical"))
    }

    async fn places(&self, _: &Request) -> Result<Vec<Path>> {
        Ok(vec![path("/place")])
    }

    fn mapping(&self, _: &Request) -> Option<String> {
        Some("probe".to_owned())
    }

    fn checks_preconditions(&self) -> bool {
        true
    }

    fn takes_deadband(&self) -> bool {
        true
    }

    fn health(&self) -> watch::Receiver<Health> {
        watch::channel(Health { security: Some("probe".to_owned()), ..Health::connected() }).1
    }

    async fn close(&self, ending: Ending) {
        *self.ending.lock() = Some(ending);
    }
}
