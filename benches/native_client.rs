//! The benchmark's yardstick: async-opcua's own client, reading one node a call with no gateway.
//!
//! `native-client URL CALLERS SECONDS NODES` prints the reads a second.

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use opcua::client::{ClientBuilder, IdentityToken};
use opcua::types::{MessageSecurityMode, NodeId, TimestampsToReturn, UserTokenPolicy, Variant};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, callers, seconds, nodes] = &arguments[..] else {
        anyhow::bail!("usage: native-client URL CALLERS SECONDS NODES")
    };
    let (callers, nodes): (u32, u32) = (callers.parse()?, nodes.parse()?);
    let span = Duration::from_secs(seconds.parse()?);

    let scratch = tempfile::tempdir()?;
    let client = ClientBuilder::new()
        .application_name("yardstick")
        .application_uri("urn:yardstick")
        .pki_dir(scratch.path())
        .client();
    let endpoint = (url.as_str(), "None", MessageSecurityMode::None, UserTokenPolicy::anonymous());
    let mut client = client.map_err(|faults| anyhow!("{faults:?}"))?;
    let (session, events) =
        client.connect_to_matching_endpoint(endpoint, IdentityToken::Anonymous).await?;
    events.spawn();
    tokio::time::timeout(Duration::from_secs(20), session.wait_for_connection())
        .await
        .context("no connection")?;

    let began = Instant::now();
    let callers = (0..callers).map(|caller| {
        let session = session.clone();
        tokio::spawn(async move {
            let mut reads = 0;
            while began.elapsed() < span {
                let number = (caller * 17 + reads) % nodes;
                let node = NodeId::new(2, format!("v{number}"));
                let answer = session.read(&[node.into()], TimestampsToReturn::Both, 0.0).await?;
                ensure!(
                    answer[0].value == Some(Variant::Double(number.into())),
                    "a wrong value for v{number}"
                );
                reads += 1;
            }
            Ok(reads)
        })
    });
    let reads: u32 = futures_util::future::try_join_all(callers)
        .await?
        .into_iter()
        .sum::<anyhow::Result<_>>()?;
    println!("{}", f64::from(reads) / began.elapsed().as_secs_f64());
    Ok(session.disconnect().await?)
}
