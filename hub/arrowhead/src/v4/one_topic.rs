//! An MQTT provider publishes only on `<port>/out`, so every path is mapped to that topic.

use std::sync::Arc;

use spokewise_core::{
    Change, Changes, Health, Path, Provider, Request, Response, Result, async_trait,
};
use tokio::sync::watch;

/// The topic's last level. The provider's URL already ends in the port.
pub const TOPIC: &str = "out";

/// This is not a layer, since forwarding a method would expose the broker's other topics.
pub struct OneTopic(pub Arc<dyn Provider>);

fn redirected(request: Request) -> Request {
    Request { path: Path::new([TOPIC]), spelling: None, ..request }
}

#[async_trait]
impl Provider for OneTopic {
    async fn call(&self, request: Request) -> Result<Response> {
        self.0.call(redirected(request)).await
    }

    async fn observe(&self, request: Request) -> Result<Changes> {
        let (watched, topic) = (Arc::new(request.path.clone()), Path::new([TOPIC]));
        Ok(spokewise_adapt::map(self.0.observe(redirected(request)).await?, move |change| {
            let renamed = || Arc::new(Change { path: watched.clone(), what: change.what.clone() });
            (*change.path == topic).then(renamed)
        }))
    }

    async fn places(&self, _: &Request) -> Result<Vec<Path>> {
        Ok(vec![Path::new([TOPIC])])
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.0.health()
    }
}

#[cfg(test)]
mod tests {
    use spokewise_testkit::{Method, Scripted, assert_forwards, read, value_of};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_calls_streams_and_health_reach_the_broker() {
        use Method::*;
        let except = [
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
            Close,
        ];
        assert_forwards(async |probe| Arc::new(OneTopic(probe)) as Arc<dyn Provider>, &except)
            .await;
    }

    #[tokio::test]
    async fn every_path_reads_the_one_topic() {
        let provider = OneTopic(Scripted::new([("/out", 1), ("/other", 2)]).provider());
        assert_eq!(value_of(provider.call(read("/other")).await.unwrap()), 1.into());
    }
}
