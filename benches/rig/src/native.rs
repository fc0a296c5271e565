//! The yardstick: async-opcua's own client, reading one node a call with no gateway.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use opcua::client::{ClientBuilder, IdentityToken, Session};
use opcua::types::{MessageSecurityMode, NodeId, TimestampsToReturn, UserTokenPolicy, Variant};

use crate::load::{Caller, Load, node_to_read};

struct Reader {
    session: Arc<Session>,
    nodes: usize,
}

pub async fn run(load: Load) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let client = ClientBuilder::new()
        .application_name("yardstick")
        .application_uri("urn:yardstick")
        .pki_dir(scratch.path())
        .client();
    let endpoint =
        (load.url.as_str(), "None", MessageSecurityMode::None, UserTokenPolicy::anonymous());
    let mut client = client.map_err(|faults| anyhow!("{faults:?}"))?;
    let (session, events) =
        client.connect_to_matching_endpoint(endpoint, IdentityToken::Anonymous).await?;
    events.spawn();
    tokio::time::timeout(Duration::from_secs(20), session.wait_for_connection())
        .await
        .context("no connection")?;
    load.run(async || Ok(Reader { session: session.clone(), nodes: load.nodes })).await?;
    Ok(session.disconnect().await?)
}

impl Caller for Reader {
    async fn ask(&mut self, caller: usize, step: usize) -> anyhow::Result<()> {
        let number = node_to_read(caller, step, self.nodes);
        let node = NodeId::new(2, format!("v{number}"));
        let answer = self.session.read(&[node.into()], TimestampsToReturn::Both, 0.0).await?;
        ensure!(
            answer[0].value == Some(Variant::Double(number as f64)),
            "v{number} gave {answer:?}"
        );
        Ok(())
    }
}
