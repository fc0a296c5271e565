//! A session's `allow`: the path prefixes that its consumers may use.

use std::sync::Arc;

use spokewise_core::{
    Answer, Changes, Error, ErrorKind, Layer, Node, NodeClass, Operation, Path, Provider, Request,
    Reshaped, Response, Result, Turnstile,
};

use super::prefixes::Prefixes;

pub struct Allow {
    prefixes: Arc<Prefixes>,
    /// It keeps changes in order while their paths are looked up.
    arrivals: Turnstile<()>,
}

pub fn outside(path: &Path) -> Error {
    ErrorKind::Denied.because(format!("{path} is outside what this session allows"))
}

impl Layer for Allow {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        Box::pin(async move {
            let turn = self.arrivals.enter(request.operation.changes_something().then_some(()));
            self.check(inner, &request).await?;
            turn.start(async { inner.call(request).await }).await
        })
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        Box::pin(async move {
            self.check(inner, &request).await?;
            inner.observe(request).await
        })
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        Box::pin(self.browse_allowed(inner, request))
    }

    fn model_changes<'a>(&'a self, inner: &'a dyn Provider) -> Answer<'a, Changes> {
        let prefixes = self.prefixes.clone();
        Box::pin(async move {
            Ok(spokewise_adapt::map(inner.model_changes().await?, move |change| {
                let names_no_node = Reshaped::of(change).is_none();
                (names_no_node || prefixes.cover_as_spelt(&change.path)).then(|| change.clone())
            }))
        })
    }
}

impl Allow {
    pub fn new(prefixes: Vec<Path>) -> Self {
        Self { prefixes: Prefixes::new(prefixes).into(), arrivals: Turnstile::default() }
    }

    /// Every path that the request touches must start with a prefix. Different spellings of one node
    /// count as the same path.
    async fn check(&self, provider: &dyn Provider, request: &Request) -> Result<()> {
        for path in provider.reach(request)? {
            if !self.prefixes.cover_as_spelt(&path)
                && !Box::pin(self.prefixes.cover(provider, &path)).await?
            {
                return Err(outside(&path));
            }
        }
        Ok(())
    }

    /// The root shows the allowed nodes, and types can be browsed wherever they are.
    async fn browse_allowed(&self, provider: &dyn Provider, request: Request) -> Result<Node> {
        match self.check(provider, &request).await {
            Ok(()) => provider.browse(request).await,
            Err(refusal) if refusal.kind != ErrorKind::Denied => Err(refusal),
            Err(_) if request.path == Path::default() => self.root(provider).await,
            Err(refusal) if !provider.may_be_type(&request.path) => Err(refusal),
            Err(refusal) => {
                let node = provider.browse(request).await;
                node.ok().filter(|node| node.class.is_type()).ok_or(refusal)
            }
        }
    }

    async fn root(&self, provider: &dyn Provider) -> Result<Node> {
        let mut root = Node::new(Path::default(), NodeClass::Object);
        let browse = |path: &Path| provider.browse(Request::new(Operation::Read, path.clone()));
        let mut all = browse(&root.path).await?;
        all.references.retain(|reference| {
            reference.path.as_ref().is_some_and(|path| self.prefixes.cover_as_spelt(path))
        });
        root.references.extend(all.children().cloned());
        for prefix in &self.prefixes.all {
            match browse(prefix).await {
                Ok(node) if root.children().all(|child| child.id != node.id) => {
                    root.references.push(node.as_child())
                }
                Err(error) if error.kind.is_outage() => return Err(error),
                _ => {}
            }
        }
        Ok(root)
    }
}
