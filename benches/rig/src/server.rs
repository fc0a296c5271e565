//! async-opcua's server with its stock node manager, so fast that the gateway is what is measured.
//!
//! Like the tests' servers it prints `ready`, and then answers commands, one JSON line each.

use std::sync::Arc;

use anyhow::{Context, bail};
use opcua::crypto::SecurityPolicy;
use opcua::server::address_space::{AddressSpace, VariableBuilder};
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::memory::{SimpleNodeManager, simple_node_manager};
use opcua::server::{ANONYMOUS_USER_TOKEN_ID, Limits, ServerBuilder, ServerEndpoint};
use opcua::types::*;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::net::TcpSocket;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    port: u16,
    /// The variables `v<n>` in the folder `Many`.
    many: usize,
    /// The variables `s<n>` in the folder `Sensors`, which only tally their writes.
    sensors: usize,
    /// The length of the variable `Array`.
    array: usize,
    secure: bool,
}

#[derive(Default, Serialize)]
struct Tally {
    writes: u64,
    sum: f64,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let namespace =
        NamespaceMetadata { namespace_uri: "urn:rig:plant".into(), ..Default::default() };
    let mut builder = ServerBuilder::new_anonymous("rig")
        .application_uri("urn:rig")
        .host("127.0.0.1")
        .port(options.port)
        .pki_dir(scratch.path())
        .limits(limits())
        .subscription_poll_interval_ms(10)
        .with_node_manager(simple_node_manager(namespace, "plant"));
    if options.secure {
        let (policy, mode) = (SecurityPolicy::Basic256Sha256, MessageSecurityMode::SignAndEncrypt);
        let endpoint = ServerEndpoint::new("/", policy, mode, &[ANONYMOUS_USER_TOKEN_ID.into()]);
        builder = builder.create_sample_keypair(true).trust_client_certs(true);
        builder = builder.add_endpoint("secure", endpoint);
    }
    let (server, handle) = builder.build().map_err(anyhow::Error::msg)?;
    let plant = handle.node_managers().get_of_type::<SimpleNodeManager>().context("no nodes")?;
    let tally = Arc::new(Mutex::new(Tally::default()));
    populate(&plant, &options, &tally);

    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    // Connections inherit it, and the library does not set it.
    socket.set_nodelay(true)?;
    socket.bind(([127, 0, 0, 1], options.port).into())?;
    tokio::spawn(server.run_with(socket.listen(64)?));
    println!("ready");

    let obey = move || {
        for line in std::io::stdin().lines() {
            let answer = match &serde_json::from_str::<Vec<Value>>(&line?)?[..] {
                [command] if command == "tally" => json!(std::mem::take(&mut *tally.lock())),
                [command, value] if command == "change" => {
                    let value = DataValue::new_now(value.as_f64().context("no number")?);
                    let nodes: Vec<_> = (0..options.many).map(|n| id(&format!("v{n}"))).collect();
                    let changes = nodes.iter().map(|node| (node, None, value.clone()));
                    plant.set_values(handle.subscriptions(), changes)?;
                    Value::Null
                }
                other => bail!("unknown command {other:?}"),
            };
            println!("{answer}");
        }
        Ok(())
    };
    tokio::task::spawn_blocking(obey).await?
}

fn id(name: &str) -> NodeId {
    NodeId::new(2, name.to_owned())
}

fn populate(plant: &SimpleNodeManager, options: &Options, tally: &Arc<Mutex<Tally>>) {
    let space = &mut *plant.address_space().write();
    for name in ["Many", "Sensors"] {
        space.add_folder(&id(name), name, name, &ObjectId::ObjectsFolder.into());
    }
    for number in 0..options.many {
        add(space, id("Many"), &format!("v{number}"), (number as f64).into());
    }
    for number in 0..options.sensors {
        let (name, tally) = (format!("s{number}"), tally.clone());
        add(space, id("Sensors"), &name, 0.0.into());
        plant.inner().add_write_callback(id(&name), move |written, _| {
            let Some(Variant::Double(value)) = written.value else {
                return StatusCode::BadTypeMismatch;
            };
            let mut tally = tally.lock();
            *tally = Tally { writes: tally.writes + 1, sum: tally.sum + value };
            StatusCode::Good
        });
    }
    let array: Vec<_> = (0..options.array).map(|index| index as f64 / 8.0).collect();
    add(space, ObjectId::ObjectsFolder.into(), "Array", array.into());
}

fn add(space: &mut AddressSpace, parent: NodeId, name: &str, value: Variant) {
    VariableBuilder::new(&id(name), QualifiedName::new(2, name), name)
        .has_type_definition(VariableTypeId::BaseDataVariableType)
        .data_type(DataTypeId::Double)
        .value_rank(if value.is_array() { 1 } else { -1 })
        .value(value)
        .writable()
        .organized_by(parent)
        .insert(space);
}

/// Wide enough that no gateway is held back by them.
fn limits() -> Limits {
    let mut limits = Limits {
        max_array_length: 1 << 20,
        max_message_size: 64 << 20,
        max_chunk_count: 8192,
        ..Limits::default()
    };
    let subscriptions = &mut limits.subscriptions;
    subscriptions.min_sampling_interval_ms = 0.0;
    subscriptions.min_publishing_interval_ms = 10.0;
    subscriptions.max_monitored_items_per_sub = 100_000;
    subscriptions.max_queued_notifications = 100_000;
    limits.operational.max_monitored_items_per_call = 10_000;
    limits
}
