//! The access control policies of the face's containers.

use spokewise_core::{Result, Value};

use crate::cse::{Cse, Kind, Verb};

const CREATE: u32 = 1;
const RETRIEVE_AND_DISCOVER: u32 = 34;
const ALL_OPERATIONS: u32 = 63;

/// The `acpi` for the container of a read-only and of a writable variable.
pub struct Policies {
    pub read_only: Value,
    pub writable: Value,
}

impl Policies {
    /// Creates or updates both policies under `ae`, and makes the AE itself read-only.
    pub async fn create(
        cse: &Cse,
        ae: &str,
        readers: &[String],
        writers: &[String],
    ) -> Result<Self> {
        let hub = || rule(std::slice::from_ref(&cse.originator), ALL_OPERATIONS, None);
        let put = async |name: &str, writing: Option<Value>| {
            let reading = rule(readers, RETRIEVE_AND_DISCOVER, None);
            let subscribing = rule(readers, CREATE, Some(Kind::Subscription));
            let attributes = Value::record([
                ("pv", Some(rule_set([hub(), reading, subscribing, writing]))),
                ("pvs", Some(rule_set([hub()]))),
            ]);
            let id = cse.put(ae, name, Kind::Policy, attributes).await;
            id.map(|id| Value::Array(vec![id.into()]))
        };
        let read_only = put("v~read", None).await?;
        let writable = put("v~write", rule(writers, CREATE, Some(Kind::Instance))).await?;
        cse.change(Verb::update(Kind::Ae, "acpi", read_only.clone()), ae).await?;
        Ok(Self { read_only, writable })
    }
}

/// Returns `None` if there are no originators. `child` limits what they may create.
fn rule(originators: &[String], operations: u32, child: Option<Kind>) -> Option<Value> {
    let details = child.map(|kind| {
        vec![Value::record([("chty", Some(vec![Value::from(kind as u32)].into()))])].into()
    });
    let names: Vec<_> = originators.iter().map(|name| Value::from(name.as_str())).collect();
    (!names.is_empty()).then(|| {
        Value::record([
            ("acor", Some(names.into())),
            ("acop", Some(operations.into())),
            ("acod", details),
        ])
    })
}

fn rule_set(rules: impl IntoIterator<Item = Option<Value>>) -> Value {
    Value::record([("acr", Some(rules.into_iter().flatten().collect::<Vec<_>>().into()))])
}
