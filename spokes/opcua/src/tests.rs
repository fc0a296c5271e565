//! How the connector and the face describe themselves.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use spokewise_core::{Connector, Face, Identity};
use spokewise_testkit::{MemoryHost, settings};

use super::*;

fn connector() -> OpcUaConnector {
    let options = Options {
        pki: Pki::new("unused".into()),
        strict_trust: false,
        request_timeout: Duration::from_secs(5),
    };
    OpcUaConnector::new(Arc::new(MemoryHost::default()), options)
}

fn face() -> OpcUaFace {
    OpcUaFace::new(Arc::new(MemoryHost::default()), Pki::new("unused".into()), 1024)
}

#[test]
fn the_identities_are_those_that_stored_writes_were_accepted_for() {
    let provider = settings(json!({"url": "opc.tcp://localhost", "username": "operator"}));
    assert_eq!(
        connector().identity(&provider),
        Identity::of_any_provider(&provider).on_every_hub(true)
    );
    let consumer = settings(json!({"listen": "127.0.0.1:4841", "unsecured": true}));
    assert_eq!(face().identity(&consumer), Identity::of_any_face(&consumer));
}

#[test]
fn a_server_that_connects_by_itself_is_served_by_one_hub() {
    let provider =
        json!({"url": "opc.tcp://localhost", "reverseConnect": {"listen": "127.0.0.1:4850"}});
    assert!(!connector().identity(&settings(provider)).runs_on_every_hub);
}

#[test]
fn each_field_of_the_forms_is_a_setting() {
    for (profile, shape) in
        [(connector().profile(), connector().shape()), (face().profile(), face().shape())]
    {
        assert!(!profile.fields.is_empty());
        for field in profile.fields {
            assert!(shape.property(field.key).is_some(), "{}", field.key);
        }
    }
}
