//! Sends changes through the session's outbox, which stores those that cannot be delivered now.

use std::sync::Arc;

use spokewise_core::{Answer, Layer, Outcome, Provider, Request, Response, Result};
use spokewise_outbox::Outbox;

use super::{Allow, ReadOnly, layer, layer_if};
use crate::spec::Spec;

/// The outbox calls the provider itself, since it also does so when no consumer is waiting. So no
/// layer that must see changes can stand below this one.
pub struct StoreWrites(pub Arc<Outbox>);

impl Layer for StoreWrites {
    fn call<'a>(&'a self, inner: &'a dyn Provider, request: Request) -> Answer<'a, Response> {
        if request.operation.changes_something() {
            return Box::pin(self.0.deliver(request));
        }
        inner.call(request)
    }
}

/// Stands for the device, so that a change meets the layers above and goes nowhere.
struct DryRun;

impl Layer for DryRun {
    fn call<'a>(&'a self, _: &'a dyn Provider, _: Request) -> Answer<'a, Response> {
        Box::pin(async { Ok(Outcome::Accepted.into()) })
    }
}

/// The rules that a stored write must still meet when it is sent. They may have changed since.
pub fn outbox_rules(
    provider: &Arc<dyn Provider>,
    spec: &Spec,
) -> Result<Option<Arc<dyn Provider>>> {
    let allow = spec.allowed_paths()?.map(Allow::new).and_then(layer);
    let has_rules = spec.read_only || allow.is_some();
    let layers = [layer_if(spec.read_only, ReadOnly), allow, layer(DryRun)];
    Ok(has_rules.then(|| provider.clone().behind_all(layers.into_iter().flatten().collect())))
}
