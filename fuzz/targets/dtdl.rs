//! Models: the verdict does not depend on order or on files, and a valid one is whole.

#![no_main]

use std::collections::HashSet;

use serde_json::Value as Json;
use spokewise_dtdl::Catalogue;
use spokewise_dtdl::language::{Class, Document, Model, Role};
use spokewise_fuzz::mutate_json;
use spokewise_payload::json;

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_json(data, size, max_size, seed)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let Ok(document) = Document::parse("model.json", text) else { return };
    let verdict = Model::parse(std::slice::from_ref(&document));

    if document.json.as_array().is_none_or(|all| !all.is_empty() && all.iter().all(Json::is_object))
    {
        let mut mirrored = document.clone();
        reverse_members(&mut mirrored.json);
        let mut files: Vec<_> = mirrored.interfaces().map(|(_, file)| file).collect();
        files.reverse();
        let other = Model::parse(&files);
        assert_eq!(
            verdict.is_ok(),
            other.is_ok(),
            "{:?} {:?}",
            verdict.as_ref().err(),
            other.err()
        );
    }
    match verdict {
        Ok(model) => check(model, &document.json),
        Err(faults) => {
            assert!(!faults.is_empty() && faults.iter().all(|fault| !fault.rule.is_empty()))
        }
    }
});

fn reverse_members(json: &mut Json) {
    match json {
        Json::Array(items) => items.iter_mut().for_each(reverse_members),
        Json::Object(members) => {
            members.values_mut().for_each(reverse_members);
            *members = std::mem::take(members).into_iter().rev().collect();
        }
        _ => {}
    }
}

fn check(model: Model, source: &Json) {
    // A comment serves as a value to try against each schema.
    let sample = source["comment"].as_str().and_then(|text| json::decode(text).ok());
    for id in model.ids() {
        let element = &model[id];
        if let Some(dtmi) = &element.dtmi {
            assert_eq!(model.find(dtmi), Some(id), "{dtmi} names two elements");
        }
        if matches!(element.class, Class::Property | Class::Telemetry | Class::Field) {
            let schema = element.one(Role::Schema).expect("it has a schema");
            let _ = sample.as_ref().map(|value| model.check_value(schema, value));
        }
    }
    for interface in model.interfaces() {
        let mut names = HashSet::new();
        assert!(model.contents(interface).all(|content| names.insert(&model[content].name)));
        for base in model[interface].all(Role::Extends) {
            assert_eq!(model[base].class, Class::Interface);
            assert!(!model.lineage(base).contains(&interface), "it extends itself");
        }
    }
    // Mapping follows every reference, so a circle that the rules let through would show here.
    Catalogue::new(model).losses();
}
