//! The endpoint of a face that only publishes.

use spokewise_core::{Ending, Endpoint, Health, Request, async_trait};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{Pump, Sink};

struct Publishing {
    url: String,
    health: watch::Receiver<Health>,
    task: AbortOnDropHandle<()>,
}

impl Pump {
    /// Runs the pump until the endpoint is closed or dropped. Its health is that of the sink, with
    /// the pump's warnings.
    pub fn start(
        self,
        url: String,
        links: Vec<Request>,
        sink: impl Sink + 'static,
    ) -> Box<dyn Endpoint> {
        let (out, health) = watch::channel(Health::default());
        let report = self.warnings().clone().report(self.sink_health(), out);
        let task = tokio::spawn(async move {
            tokio::join!(report, self.run(links, sink));
        });
        Box::new(Publishing { url, health, task: AbortOnDropHandle::new(task) })
    }
}

#[async_trait]
impl Endpoint for Publishing {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    async fn close(&self, _: Ending) {
        self.task.abort();
        // The health's sender is dropped with the task, after which the sink sends nothing more.
        let _ = self.health.clone().wait_for(|_| false).await;
    }
}
