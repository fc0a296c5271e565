//! Wrappers around a provider, which forward everything that they do not change.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::watch;

use crate::{
    Candidate, Changes, Ending, Health, Node, Path, Provider, Reference, Request, Response, Result,
    async_trait,
};

/// What a [`Layer`] returns. Passing on the inner provider's future costs no allocation.
pub type Answer<'a, T> = BoxFuture<'a, Result<T>>;

/// One rule around a provider. Each method forwards to `inner` unless the layer overrides it.
///
/// ```
/// use spokewise_core::{Answer, ErrorKind, Layer, Provider, Request, Response};
///
/// struct NoWrites;
///
/// impl Layer for NoWrites {
///     fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
///         if request.operation.changes_something() {
///             return Box::pin(async { Err(ErrorKind::Denied.because("no writes here")) });
///         }
///         inner.call(request)
///     }
/// }
/// ```
pub trait Layer: Send + Sync + 'static {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        inner.call(request)
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        inner.observe(request)
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        inner.browse(request)
    }

    fn may_be_type(&self, inner: &dyn Provider, path: &Path) -> bool {
        inner.may_be_type(path)
    }

    fn subtypes<'a>(&'a self, inner: &'a dyn Provider, of: u32) -> Answer<'a, Vec<Reference>> {
        inner.subtypes(of)
    }

    fn model_changes<'a>(&'a self, inner: &'a dyn Provider) -> Answer<'a, Changes> {
        inner.model_changes()
    }

    fn candidates(&self, inner: &dyn Provider) -> Vec<Candidate> {
        inner.candidates()
    }

    fn reach(&self, inner: &dyn Provider, request: &Request) -> Result<Vec<Path>> {
        inner.reach(request)
    }

    fn canonical<'a>(&'a self, inner: &'a dyn Provider, path: &'a Path) -> Answer<'a, Path> {
        inner.canonical(path)
    }

    fn places<'a>(
        &'a self,
        inner: &'a dyn Provider,
        request: &'a Request,
    ) -> Answer<'a, Vec<Path>> {
        inner.places(request)
    }

    fn mapping(&self, inner: &dyn Provider, request: &Request) -> Option<String> {
        inner.mapping(request)
    }

    fn checks_preconditions(&self, inner: &dyn Provider) -> bool {
        inner.checks_preconditions()
    }

    fn takes_deadband(&self, inner: &dyn Provider) -> bool {
        inner.takes_deadband()
    }

    fn health(&self, inner: &dyn Provider) -> watch::Receiver<Health> {
        inner.health()
    }

    fn close<'a>(&'a self, inner: &'a dyn Provider, ending: Ending) -> BoxFuture<'a, ()> {
        inner.close(ending)
    }
}

impl dyn Provider {
    /// This provider, behind one more layer.
    pub fn behind(self: Arc<Self>, layer: Arc<dyn Layer>) -> Arc<dyn Provider> {
        Arc::new(Layered { layer, inner: self })
    }

    /// This provider, behind these layers. A request meets the first of them first.
    pub fn behind_all(self: Arc<Self>, layers: Vec<Arc<dyn Layer>>) -> Arc<dyn Provider> {
        layers.into_iter().rev().fold(self, Self::behind)
    }
}

struct Layered {
    layer: Arc<dyn Layer>,
    inner: Arc<dyn Provider>,
}

// Every request takes `call`, so it is written out: `async fn` would box its future again.
#[async_trait]
impl Provider for Layered {
    fn call<'this, 'future>(&'this self, request: Request) -> Answer<'future, Response>
    where
        'this: 'future,
        Self: 'future,
    {
        self.layer.call(&*self.inner, request)
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        self.layer.observe(&*self.inner, request).await
    }

    async fn browse(&self, request: Request) -> Result<Node> {
        self.layer.browse(&*self.inner, request).await
    }

    fn may_be_type(&self, path: &Path) -> bool {
        self.layer.may_be_type(&*self.inner, path)
    }

    async fn subtypes(&self, standard: u32) -> Result<Vec<Reference>> {
        self.layer.subtypes(&*self.inner, standard).await
    }

    async fn model_changes(&self) -> Result<Changes> {
        self.layer.model_changes(&*self.inner).await
    }

    fn candidates(&self) -> Vec<Candidate> {
        self.layer.candidates(&*self.inner)
    }

    fn reach(&self, request: &Request) -> Result<Vec<Path>> {
        self.layer.reach(&*self.inner, request)
    }

    async fn canonical(&self, path: &Path) -> Result<Path> {
        self.layer.canonical(&*self.inner, path).await
    }

    async fn places(&self, request: &Request) -> Result<Vec<Path>> {
        self.layer.places(&*self.inner, request).await
    }

    fn mapping(&self, request: &Request) -> Option<String> {
        self.layer.mapping(&*self.inner, request)
    }

    fn checks_preconditions(&self) -> bool {
        self.layer.checks_preconditions(&*self.inner)
    }

    fn takes_deadband(&self) -> bool {
        self.layer.takes_deadband(&*self.inner)
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.layer.health(&*self.inner)
    }

    async fn close(&self, ending: Ending) {
        self.layer.close(&*self.inner, ending).await;
    }
}
