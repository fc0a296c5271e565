//! A session's `allow`: the path prefixes that its consumers may use.

use spokewise_core::{
    Error, ErrorKind, Node, NodeClass, Operation, Path, Provider, Request, Result,
};

#[derive(Clone)]
pub struct Allow(pub Vec<Path>);

pub fn outside(path: &Path) -> Error {
    ErrorKind::Denied.because(format!("{path} is outside what this session allows"))
}

impl Allow {
    pub fn covers_as_spelt(&self, path: &Path) -> bool {
        self.0.iter().any(|prefix| path.starts_with(prefix))
    }

    /// Every path that the request touches must lie beneath a prefix, as spelt or as it resolves.
    pub async fn check(&self, provider: &dyn Provider, request: &Request) -> Result<()> {
        let mut respelt = provider.reach(request)?;
        respelt.retain(|path| !self.covers_as_spelt(path));
        let resolve = async |path| match provider.canonical(path).await {
            Err(error) if matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Timeout) => {
                Err(error)
            }
            // What does not resolve is refused alike, so that a refusal gives nothing away.
            resolved => Ok(resolved.ok()),
        };
        'paths: for path in &respelt {
            if let Some(resolved) = resolve(path).await? {
                for prefix in &self.0 {
                    if resolve(prefix).await?.is_some_and(|prefix| resolved.starts_with(&prefix)) {
                        continue 'paths;
                    }
                }
            }
            return Err(outside(path));
        }
        Ok(())
    }

    /// The root shows the allowed nodes, and types can be browsed wherever they are.
    pub async fn browse(&self, provider: &dyn Provider, request: Request) -> Result<Node> {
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
        all.references.retain(|own| own.path.as_ref().is_some_and(|own| self.covers_as_spelt(own)));
        root.references.extend(all.children().cloned());
        for prefix in &self.0 {
            match browse(prefix).await {
                Ok(node) if root.children().all(|own| own.id != node.id) => {
                    root.references.push(node.as_child())
                }
                Err(error) if error.kind.is_outage() => return Err(error),
                _ => {}
            }
        }
        Ok(root)
    }
}
