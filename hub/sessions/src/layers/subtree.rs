//! A provider's `path`: the session sees only what lies under it.

use std::sync::Arc;

use spokewise_core::{
    Answer, Body, Change, Changes, Error, ErrorKind, Layer, Node, Operation, Path, Payload,
    Provider, Query, Reference, Request, Response, Result, Value,
};

use super::allow::outside;

/// From this many segments on, no path is spelt by names.
const MAX_DEPTH: usize = 64;

#[derive(Clone)]
pub struct Subtree {
    base: Path,
}

impl Layer for Subtree {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        Box::pin(async move {
            let (asked, operation) = (request.path.clone(), request.operation);
            let mut response = inner.call(self.request(request)?).await?;
            response.location = response.location.and_then(|path| self.outward(&path));
            match &mut response.body {
                Some(Body::Node(node)) => {
                    // A change that is done must not fail over its answer.
                    if !operation.changes_something() {
                        Box::pin(self.spell_by_names(inner, node, &asked)).await?;
                    }
                    self.translate_node(node, &asked);
                }
                Some(Body::History { next, .. }) => *next = self.link(next.take(), &asked),
                _ => {}
            }
            Ok(response)
        })
    }

    fn observe<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Changes> {
        Box::pin(async move {
            let (changes, this) = (inner.observe(self.request(request)?).await?, self.clone());
            Ok(spokewise_adapt::map(changes, move |change| {
                let path = this.outward(&change.path).map_or_else(|| change.path.clone(), Arc::new);
                Some(Arc::new(Change { path, what: change.what.clone() }))
            }))
        })
    }

    fn browse<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Node> {
        Box::pin(async move {
            let asked = request.path.clone();
            let mut node = inner.browse(self.request(request)?).await?;
            self.spell_by_names(inner, &mut node, &asked).await?;
            self.translate_node(&mut node, &asked);
            Ok(node)
        })
    }

    /// The provider's types lie outside the subtree.
    fn may_be_type(&self, _: &dyn Provider, _: &Path) -> bool {
        false
    }

    fn subtypes<'a>(&'a self, _: &'a dyn Provider, _: u32) -> Answer<'a, Vec<Reference>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// A provider reports these by its own spelling, which need not show where a node lies.
    fn model_changes<'a>(&'a self, _: &'a dyn Provider) -> Answer<'a, Changes> {
        Box::pin(async { Ok(Changes::channel().1) })
    }

    fn reach(&self, inner: &dyn Provider, request: &Request) -> Result<Vec<Path>> {
        let paths = inner.reach(&self.request(request.clone())?)?;
        paths.iter().map(|path| self.outward(path).ok_or_else(|| outside(path))).collect()
    }

    fn places<'a>(
        &'a self,
        inner: &'a dyn Provider,
        request: &'a Request,
    ) -> Answer<'a, Vec<Path>> {
        Box::pin(async move { inner.places(&self.request(request.clone())?).await })
    }

    fn mapping(&self, inner: &dyn Provider, request: &Request) -> Option<String> {
        inner.mapping(&self.request(request.clone()).ok()?)
    }

    /// Fails if the provider's own spelling is not under `base`. Then no one spelling stands for
    /// the others, and a consumer could get around a rule on one of them.
    fn canonical<'a>(&'a self, inner: &'a dyn Provider, path: &'a Path) -> Answer<'a, Path> {
        Box::pin(async move {
            let resolved = inner.canonical(&self.inward(path)?).await?;
            self.outward(&resolved).ok_or_else(|| {
                let cure = "leave out the provider's \"path\", and use the session's \"allow\"";
                ErrorKind::Denied.because(format!("it has several spellings here; {cure}"))
            })
        })
    }
}

impl Subtree {
    /// The part of the provider that lies under `base`.
    pub fn of(provider: Arc<dyn Provider>, base: Path) -> Arc<dyn Provider> {
        if base.segments().is_empty() { provider } else { provider.behind(Arc::new(Self { base })) }
    }

    /// The request as the provider gets it.
    fn request(&self, mut request: Request) -> Result<Request> {
        (request.path, request.spelling) = (self.inward(&request.path)?, None);
        // A face names a method's object by the path that it was shown.
        if request.operation == Operation::Invoke
            && let Some(Payload::Value(Value::Struct(fields))) = &mut request.payload
            && let Some((_, object)) = fields.iter_mut().find(|(name, _)| name == "object")
            && let Some(path) = object.as_str().filter(|path| path.starts_with('/'))
        {
            *object = self.inward(&path.parse()?)?.to_string().into();
        }
        Ok(request)
    }

    fn inward(&self, path: &Path) -> Result<Path> {
        if path.segments().iter().any(|segment| segment == "..") {
            return Err(Error::invalid("a path cannot climb out of the provider's"));
        }
        Ok(Path::new(self.base.segments().iter().chain(path.segments())))
    }

    /// Returns `None` for a path that is not under `base`.
    fn outward(&self, path: &Path) -> Option<Path> {
        path.segments().strip_prefix(self.base.segments()).map(Path::new)
    }

    fn link(&self, link: Option<String>, asked: &Path) -> Option<String> {
        let (path, query) = Query::split(&link?).ok()?;
        Some(format!("{}{query}", self.outward(&path).as_ref().unwrap_or(asked)))
    }

    /// A reference that leads outside `base` loses its path.
    fn translate_node(&self, node: &mut Node, asked: &Path) {
        node.path = self.outward(&node.path).unwrap_or_else(|| asked.clone());
        node.next = self.link(node.next.take(), asked);
        for reference in &mut node.references {
            reference.path = reference.path.as_ref().and_then(|path| self.outward(path));
        }
        if let Some(variable) = &mut node.variable {
            variable.value_path =
                self.outward(&variable.value_path).unwrap_or_else(|| asked.clone());
        }
    }

    /// OPC UA gives `/2/Pump` for what is at `/Objects/Line1/Pump` too. This spells a node's value,
    /// children and parent from the path that was asked for, so that they lie under `base`.
    async fn spell_by_names(
        &self,
        inner: &dyn Provider,
        node: &mut Node,
        asked: &Path,
    ) -> Result<()> {
        if asked.segments().len() >= MAX_DEPTH {
            return Ok(());
        }
        if let Some(variable) = &mut node.variable
            && let Some(rest) = variable.value_path.segments().strip_prefix(node.path.segments())
        {
            let by_names = Path::new(asked.segments().iter().chain(rest));
            self.respell(inner, &mut variable.value_path, by_names).await?;
        }
        let mut ancestors = Vec::new();
        for length in 0..=asked.segments().len() {
            let above = self.inward(&Path::new(&asked.segments()[..length]))?;
            ancestors.extend(resolve(inner, &above).await?);
        }
        for reference in &mut node.references {
            let Some(path) = &mut reference.path else { continue };
            let by_names = match (reference.hierarchical, reference.forward) {
                // Clients resolve these in a URL, and would reach another node.
                (true, true) if reference.name == "." || reference.name == ".." => None,
                // A circle would have no end of paths.
                (true, true) if ancestors.contains(path) => None,
                (true, true) => Some(asked.join(reference.name.clone())),
                (true, false) => asked.split_last().map(|(above, _)| above),
                (false, _) => None,
            };
            if let Some(by_names) = by_names {
                self.respell(inner, path, by_names).await?;
            }
        }
        Ok(())
    }

    /// Replaces the path only if the provider takes both for one node: two children may share a name.
    async fn respell(&self, inner: &dyn Provider, path: &mut Path, by_names: Path) -> Result<()> {
        if path.starts_with(&self.base) {
            return Ok(());
        }
        let by_names = self.inward(&by_names)?;
        if resolve(inner, &by_names).await?.as_ref() == Some(&*path) {
            *path = by_names;
        }
        Ok(())
    }
}

/// The provider's own spelling of one of its paths, if that leads anywhere.
async fn resolve(provider: &dyn Provider, path: &Path) -> Result<Option<Path>> {
    match provider.canonical(path).await {
        Err(error) if error.kind.is_outage() => Err(error),
        resolved => Ok(resolved.ok()),
    }
}
