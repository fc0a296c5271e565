//! The servers that a discovery endpoint knows. Asking needs neither a session nor security.

use std::time::Duration;

use opcua::types::{FindServersRequest, MessageSecurityMode};
use serde::Serialize;
use spokewise_core::{ErrorKind, Host, Result, Span, Target};

use super::channel::{Channel, Dial};
use crate::wire::readable;

const CHANNEL_LIFETIME: Duration = Duration::from_secs(600);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct KnownServer {
    name: String,
    application_uri: String,
    product_uri: String,
    application_type: String,
    discovery_urls: Vec<String>,
}

/// Asks the endpoint at `url` for the servers that it knows. None of them is contacted.
pub async fn find_servers(
    host: &dyn Host,
    url: &str,
    timeout: Duration,
) -> Result<Vec<KnownServer>> {
    let target = Target::parse(url, &[("opc.tcp", 4840)]).map_err(|error| error.at("url"))?;
    let asking = async {
        let (addresses, url) = (host.resolve(&target).await?, target.to_string());
        let dial = Dial {
            target: &target,
            addresses: &addresses,
            reverse: None,
            lifetime: CHANNEL_LIFETIME,
            timeout,
            connect_timeout: 2 * timeout,
        };
        let channel = Channel::open(&dial, &url, None, MessageSecurityMode::None).await?;
        let answer = channel
            .call(FindServersRequest { endpoint_url: url.into(), ..Default::default() })
            .await;
        channel.close().await;
        answer
    };
    let silent = |_| ErrorKind::Timeout.because(format!("no answer within {}", Span(timeout)));
    let answer = tokio::time::timeout(timeout, asking).await.map_err(silent).flatten();
    let servers = answer.map_err(|error| error.at(&target))?.servers.into_iter().flatten();
    let known = servers.map(|server| KnownServer {
        name: readable(&server.application_name.text),
        application_uri: server.application_uri.as_ref().to_owned(),
        product_uri: server.product_uri.as_ref().to_owned(),
        application_type: format!("{:?}", server.application_type),
        discovery_urls: server
            .discovery_urls
            .iter()
            .flatten()
            .map(|url| url.as_ref().to_owned())
            .collect(),
    });
    Ok(known.collect())
}
