//! Notifications: the same in each encoding and in a batch, with content and times that survive.

#![no_main]

use spokewise_core::Value;
use spokewise_fuzz::{assert_same, labelled, mutate_json};
use spokewise_onem2m::fuzzing::{
    Notice, Resource, document, notices, payload, reading, spell_payload, time_text,
};
use spokewise_payload::cbor;

const JSON: &str = "application/vnd.onem2m-ntfy+json";
const CBOR: &str = "application/vnd.onem2m-ntfy+cbor";

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_json(data, size, max_size, seed)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for media_type in [JSON, CBOR] {
        let Ok(whole) = document(labelled(bytes, media_type)) else { continue };
        let Ok(found) = notices(&whole) else { continue };

        let binary = cbor::encode_for_device(&whole);
        let digits: String = binary.iter().map(|byte| format!("{byte:02x}")).collect();
        let [plain, spelt] =
            [&binary, digits.as_bytes()].map(|bytes| document(labelled(bytes, CBOR)));
        assert_same(&plain, &spelt);
        if let Ok(plain) = plain {
            assert_eq!(notices(&plain).unwrap().len(), found.len());
        }

        if let Value::Struct(members) = &whole
            && let [(name, one @ Value::Struct(_))] = &members[..]
            && name == "m2m:sgn"
        {
            assert!(one.field("vrq") != Some(&true.into()) || found.is_empty());
            let batch = Value::record([("m2m:sgn", Some(vec![one.clone(); 2].into()))]);
            let twice = notices(&Value::record([("m2m:agn", Some(batch))])).unwrap();
            assert_same(&twice.iter().collect::<Vec<_>>(), &found.iter().chain(&found).collect());
        }
        for notice in &found {
            if let Notice::Updated(resource)
            | Notice::ChildCreated(resource)
            | Notice::ChildDeleted(resource) = notice
            {
                check(resource);
            }
        }
    }
});

fn check(resource: &Resource) {
    assert!(resource.text("ri").is_some());
    let _ = (resource.kind(), resource.texts("lbl"));
    let mut copy = resource.clone();
    if let Some(time) = reading(resource).source_time {
        copy.set("ct", time_text(time).into());
        let micros = |time: spokewise_core::Timestamp| time.unix_nanos().div_euclid(1000);
        assert_eq!(copy.time("ct").map(micros), Some(micros(time)));
    }
    if let Ok(Some(content)) = payload(resource) {
        let (spelt, info) = spell_payload(&content);
        copy.set("con", spelt);
        copy.set("cnf", info.into());
        assert_eq!(payload(&copy).unwrap().unwrap().bytes, content.bytes);
    }
}
