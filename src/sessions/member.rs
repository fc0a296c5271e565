//! A provider with a `path`, of which its session sees only what lies beneath that.

use std::sync::Arc;

use spokewise_core::{
    Body, Changes, Error, ErrorKind, Node, Operation, Path, Payload, Provider, Query, Request,
    Response, Result, Value,
};

/// In segments. From this depth on, nothing is spelt by names.
const DEEPEST: usize = 64;

pub struct Member {
    pub provider: Arc<dyn Provider>,
    pub base: Path,
}

impl Member {
    pub async fn call(&self, request: &Request) -> Result<Response> {
        let (asked, mut response) =
            (&request.path, self.provider.call(self.request(request)?).await?);
        response.location = response.location.and_then(|own| self.outward(&own));
        match &mut response.body {
            Some(Body::Node(node)) => {
                // A change that is done must not fail over its answer.
                if !request.operation.changes_something() {
                    Box::pin(self.spell_by_names(node, asked)).await?;
                }
                self.turn_outward(node, asked);
            }
            Some(Body::History { next, .. }) => *next = self.link(next.take(), asked),
            _ => {}
        }
        Ok(response)
    }

    pub async fn browse(&self, request: &Request) -> Result<Node> {
        let mut node = self.provider.browse(self.request(request)?).await?;
        self.spell_by_names(&mut node, &request.path).await?;
        self.turn_outward(&mut node, &request.path);
        Ok(node)
    }

    /// The changes have the provider's own paths.
    pub async fn observe(&self, request: &Request) -> Result<Changes> {
        self.provider.observe(self.request(request)?).await
    }

    /// Fails if the provider's own spelling is not beneath `base`. Then no one spelling stands for
    /// the others, and a rule on one of them could be sidestepped.
    pub async fn canonical(&self, path: &Path) -> Result<Path> {
        let resolved = self.provider.canonical(&self.inward(path)?).await?;
        self.outward(&resolved).ok_or_else(|| {
            let cure = "leave out the provider's \"path\", and use the session's \"allow\"";
            ErrorKind::Denied.because(format!("it has several spellings here; {cure}"))
        })
    }

    /// The request as the provider gets it.
    pub fn request(&self, request: &Request) -> Result<Request> {
        let mut request = request.clone();
        if self.base.segments().is_empty() {
            return Ok(request);
        }
        (request.path, request.spelling) = (self.inward(&request.path)?, None);
        // A face names a method's object by the path that it was shown.
        if request.operation == Operation::Invoke
            && let Some(Payload::Value(Value::Struct(fields))) = &mut request.payload
            && let Some((_, object)) = fields.iter_mut().find(|(name, _)| name == "object")
            && let Some(path) = object.as_str().filter(|own| own.starts_with('/'))
        {
            *object = self.inward(&path.parse()?)?.to_string().into();
        }
        Ok(request)
    }

    fn inward(&self, path: &Path) -> Result<Path> {
        if !self.base.segments().is_empty() && path.segments().iter().any(|own| own == "..") {
            return Err(Error::invalid("a path cannot climb out of the provider's"));
        }
        Ok(Path::new(self.base.segments().iter().chain(path.segments())))
    }

    /// `None` for a path that is not beneath `base`.
    pub fn outward(&self, path: &Path) -> Option<Path> {
        path.segments().strip_prefix(self.base.segments()).map(Path::new)
    }

    fn link(&self, link: Option<String>, asked: &Path) -> Option<String> {
        let (path, query) = Query::split(&link?).ok()?;
        Some(format!("{}{query}", self.outward(&path).as_ref().unwrap_or(asked)))
    }

    /// A reference that leads outside `base` loses its path.
    fn turn_outward(&self, node: &mut Node, asked: &Path) {
        node.path = self.outward(&node.path).unwrap_or_else(|| asked.clone());
        node.next = self.link(node.next.take(), asked);
        for reference in &mut node.references {
            reference.path = reference.path.as_ref().and_then(|path| self.outward(path));
        }
        if let Some(own) = &mut node.variable {
            own.value_path = self.outward(&own.value_path).unwrap_or_else(|| asked.clone());
        }
    }

    /// OPC UA gives `/2/Pump` for what is at `/Objects/Line1/Pump` too. This spells a node's value,
    /// children and parent from the path that was asked for, so that they lie beneath `base`.
    async fn spell_by_names(&self, node: &mut Node, asked: &Path) -> Result<()> {
        if self.base.segments().is_empty() || asked.segments().len() >= DEEPEST {
            return Ok(());
        }
        if let Some(variable) = &mut node.variable
            && let Some(rest) = variable.value_path.segments().strip_prefix(node.path.segments())
        {
            let by_names = Path::new(asked.segments().iter().chain(rest));
            self.respell(&mut variable.value_path, by_names).await?;
        }
        let mut trail = Vec::new();
        for length in 0..=asked.segments().len() {
            let above = self.inward(&Path::new(&asked.segments()[..length]))?;
            trail.extend(self.meaning(&above).await?);
        }
        for reference in &mut node.references {
            let Some(path) = &mut reference.path else { continue };
            let by_names = match (reference.hierarchical, reference.forward) {
                // Clients resolve these in a URL, and would reach another node.
                (true, true) if reference.name == "." || reference.name == ".." => None,
                // A circle would have no end of paths.
                (true, true) if trail.contains(path) => None,
                (true, true) => Some(asked.join(reference.name.clone())),
                (true, false) => asked.split_last().map(|(above, _)| above),
                (false, _) => None,
            };
            if let Some(by_names) = by_names {
                self.respell(path, by_names).await?;
            }
        }
        Ok(())
    }

    /// Only if the provider takes both to mean the same: two children may share a name.
    async fn respell(&self, path: &mut Path, by_names: Path) -> Result<()> {
        if path.starts_with(&self.base) {
            return Ok(());
        }
        let by_names = self.inward(&by_names)?;
        if self.meaning(&by_names).await?.as_ref() == Some(&*path) {
            *path = by_names;
        }
        Ok(())
    }

    /// The provider's own spelling of one of its paths, if that leads anywhere.
    async fn meaning(&self, path: &Path) -> Result<Option<Path>> {
        match self.provider.canonical(path).await {
            Err(error) if error.kind.is_outage() => Err(error),
            resolved => Ok(resolved.ok()),
        }
    }
}
