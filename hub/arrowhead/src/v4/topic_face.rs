//! MQTT consumers: the provider's changes go to `<number>/out`, and the number stands for a port.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use spokewise_core::{
    Binding, Ending, Endpoint, ErrorKind, Health, Operation, Provider, Query, Request, Result,
    async_trait,
};
use spokewise_mqtt_client::{Broker, Message};
use spokewise_net::Backoff;
use spokewise_payload::Format;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::content;
use super::hub::{Hub, broker_url};
use crate::Cloud;

const NUMBER_LIMIT: u16 = 10_000;

/// The numbers in use.
#[derive(Clone, Default)]
pub struct Topics(Arc<Mutex<HashSet<u16>>>);

struct Publication {
    url: String,
    number: u16,
    topics: Topics,
    broker: Broker,
    health: watch::Receiver<Health>,
    task: AbortOnDropHandle<()>,
}

struct Publisher {
    provider: Arc<dyn Provider>,
    request: Request,
    format: Option<Format>,
    broker: Broker,
    topic: String,
    /// The reason why the provider is not being observed, if it is not.
    fault: watch::Sender<Option<String>>,
}

impl Topics {
    pub async fn open(
        &self,
        cloud: &Cloud,
        hub: &Hub,
        binding: Binding<'_>,
    ) -> Result<Box<dyn Endpoint>> {
        let (path, query) = Query::split(hub.inward.path.as_deref().unwrap_or_default())?;
        let (broker, _) = cloud.connect_to_broker(&broker_url(cloud), Vec::new()).await?;
        let Some(number) = self.claim(binding.earlier_port, hub.outward.port) else {
            broker.close(Ending::Deleted).await;
            return Err(ErrorKind::Overloaded.because("every topic number is in use"));
        };
        let publisher = Publisher {
            provider: binding.provider,
            request: Request {
                query,
                token: binding.token,
                ..Request::new(Operation::Observe, path)
            },
            format: hub.inward.format(),
            broker: broker.clone(),
            topic: format!("{number}/out"),
            fault: watch::Sender::default(),
        };
        let (url, (report, health)) = (
            format!("{}/{}", broker_url(cloud), publisher.topic),
            watch::channel(Health::default()),
        );
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::join!(publisher.follow(), publisher.report(report));
        }));
        Ok(Box::new(Publication { url, number, topics: self.clone(), broker, health, task }))
    }

    /// Takes a free number. It is never the provider's number, or the hub would receive its own
    /// messages.
    fn claim(&self, earlier: Option<u16>, provider_number: Option<i64>) -> Option<u16> {
        let first = rand::random_range(1..NUMBER_LIMIT);
        let mut taken = self.0.lock();
        let mut numbers = earlier.into_iter().chain(first..NUMBER_LIMIT).chain(1..first);
        numbers.find(|number| Some(i64::from(*number)) != provider_number && taken.insert(*number))
    }
}

impl Publisher {
    async fn follow(&self) {
        let mut backoff = Backoff::default();
        loop {
            let Err(reason) = self.publish_changes().await;
            self.fault.send_replace(Some(format!("nothing is published: {reason}")));
            backoff.pause().await;
        }
    }

    async fn publish_changes(&self) -> Result<std::convert::Infallible> {
        let mut changes = self.provider.observe(self.request.clone()).await?;
        self.fault.send_replace(None);
        loop {
            let payload = content::message(&changes.next().await?, self.format)?.bytes;
            self.broker
                .publish(Message { is_confirmable: true, ..Message::new(&self.topic, payload) })
                .await;
        }
    }

    async fn report(&self, health: watch::Sender<Health>) {
        let (mut connection, mut fault) = (self.broker.health.clone(), self.fault.subscribe());
        loop {
            let mut now = connection.borrow_and_update().clone();
            now.warnings.extend(fault.borrow_and_update().clone());
            health.send_replace(now);
            tokio::select! {
                Ok(()) = connection.changed() => {}
                _ = fault.changed() => {}
            }
        }
    }
}

#[async_trait]
impl Endpoint for Publication {
    fn url(&self) -> String {
        self.url.clone()
    }

    fn port(&self) -> Option<u16> {
        Some(self.number)
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.health.clone()
    }

    async fn close(&self, ending: Ending) {
        self.task.abort();
        self.broker.close(ending).await;
        self.topics.0.lock().remove(&self.number);
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn an_earlier_number_is_kept_unless_it_is_taken_or_the_providers() {
        let topics = Topics::default();
        assert_eq!(topics.claim(Some(7), None), Some(7));
        assert_ne!(topics.claim(Some(7), None).unwrap(), 7);
        assert_ne!(Topics::default().claim(Some(7), Some(7)).unwrap(), 7);
    }
}
