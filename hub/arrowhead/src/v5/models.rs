//! External translators between data models.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use spokewise_core::{ErrorKind, MediaType, Opaque, Query, Result, Span, Target, excerpt};
use spokewise_net::http::{Answer, SCHEMES};
use tokio::time::{sleep, timeout};

use super::interface::Properties;
use crate::Cloud;
use crate::peer::{Call, Peer, document, require_success};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(10);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);
const ABORT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Description {
    from_model_id: String,
    to_model_id: String,
    interface_properties: Value,
    configuration_settings: Option<Value>,
}

pub struct Translator {
    description: Description,
    peer: Peer,
    start: (Method, String),
    result: (Method, String),
    abort: (Method, String),
}

impl Translator {
    pub async fn new(cloud: &Cloud, description: Description) -> Result<Self> {
        let properties = Properties::read(&description.interface_properties)?;
        // The manager gives no scheme. It chooses translators with TLS only if the cloud uses TLS.
        let target = Target::parse(&properties.url(&cloud.address.scheme, "")?, SCHEMES)?;
        cloud.host.permit_target(&target).await?;
        let locate = |method, name| properties.locate(name, (method, &format!("/{name}")));
        Ok(Self {
            peer: Peer::new(cloud, &target)?,
            start: locate("POST", "init-translation")?,
            result: locate("GET", "get-translation-result")?,
            abort: locate("DELETE", "abort-translation")?,
            description,
        })
    }

    pub async fn translate(&self, cloud: &Cloud, payload: &[u8]) -> Result<Opaque> {
        let Description { from_model_id: from, to_model_id: to, configuration_settings, .. } =
            &self.description;
        let translating = async {
            let order = json!({
                "inputModelId": from,
                "outputModelId": to,
                "payload": BASE64_STANDARD.encode(payload),
                "settings": configuration_settings,
            });
            let started = self.call(cloud, &self.start, &Query::default(), Some(&order)).await?;
            let task = Query::default()
                .with("taskId", String::from_utf8_lossy(&started.body).trim().trim_matches('"'));
            if let Ok(outcome) =
                timeout(cloud.request_timeout, self.await_result(cloud, &task)).await
            {
                return outcome;
            }
            let _ = timeout(ABORT_TIMEOUT, self.call(cloud, &self.abort, &task, None)).await;
            Err(ErrorKind::Unavailable
                .because(format!("no result within {}", Span(cloud.request_timeout))))
        };
        let place = || format!("translating {} to {} failed", excerpt(from), excerpt(to));
        translating.await.map_err(|error| error.at(place()))
    }

    async fn await_result(&self, cloud: &Cloud, task: &Query) -> Result<Opaque> {
        let mut pause = MIN_POLL_INTERVAL;
        loop {
            let answer = document(&self.call(cloud, &self.result, task, None).await?)?;
            let result = answer["result"].as_str();
            match answer["status"].as_str().unwrap_or_default() {
                "PENDING" | "IN_PROGRESS" => sleep(pause).await,
                "DONE" => {
                    let bytes = result.and_then(|result| BASE64_STANDARD.decode(result).ok());
                    let bytes = bytes
                        .ok_or_else(|| ErrorKind::Failed.because("the result is not base64"))?;
                    let media_type = answer["mimeType"].as_str().map(MediaType::new);
                    return Ok(Opaque { bytes: bytes.into(), media_type });
                }
                other => return Err(ErrorKind::Failed.because(excerpt(result.unwrap_or(other)))),
            }
            pause = MAX_POLL_INTERVAL.min(2 * pause);
        }
    }

    async fn call(
        &self,
        cloud: &Cloud,
        (method, path): &(Method, String),
        query: &Query,
        body: Option<&Value>,
    ) -> Result<Answer> {
        let call = Call { method: method.clone(), link: &format!("{path}{query}"), body };
        require_success(self.peer.send(cloud, &call, None).await?)
    }
}
