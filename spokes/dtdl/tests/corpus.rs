//! The public DTDL cases. `cargo test -p spokewise-dtdl -- --nocapture` shows the counts.

use serde::Deserialize;
use serde_json::value::RawValue;
use spokewise_dtdl::language::{Document, Model};
use spokewise_payload::json;

#[derive(Deserialize)]
struct Case {
    id: String,
    documents: Vec<Box<RawValue>>,
    valid: bool,
    interfaces: Option<usize>,
    #[serde(default)]
    instances: Vec<Instance>,
}

#[derive(Deserialize)]
struct Instance {
    subject: String,
    submit: String,
    conforms: bool,
}

#[test]
fn the_verdicts_are_those_of_the_corpus() {
    let folder =
        std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/corpora/dtdl");
    if !folder.exists() {
        // Written past the harness, which would swallow it.
        let note = b"SKIPPED: the DTDL corpus is not in ../shared/corpora/dtdl\n";
        return std::io::Write::write_all(&mut std::io::stderr(), note).unwrap();
    }
    let (mut valid, mut invalid, mut values) = (0, 0, 0);
    let (mut refused, mut accepted, mut misjudged) = (Vec::new(), Vec::new(), Vec::new());
    for file in ["spec", "parser", "examples", "devices", "ontologies"] {
        for line in std::fs::read_to_string(folder.join(format!("{file}.jsonl"))).unwrap().lines() {
            let case: Case = serde_json::from_str(line).unwrap();
            let documents: Result<Vec<_>, _> =
                case.documents.iter().map(|text| Document::parse("case", text.get())).collect();
            let model = documents.map_err(|fault| vec![fault]).and_then(|all| Model::parse(&all));
            *(if case.valid { &mut valid } else { &mut invalid }) += 1;
            match (model, case.valid) {
                (Err(faults), true) => refused.push(format!("{}: {}", case.id, faults[0])),
                (Ok(_), false) => accepted.push(case.id),
                (Err(_), false) => {}
                (Ok(model), true) => {
                    assert!(
                        case.interfaces.is_none_or(|count| count == model.interfaces().count())
                    );
                    for Instance { subject, submit, conforms } in case.instances {
                        let schema = model.find(&subject).unwrap();
                        let checked = json::decode(&submit)
                            .and_then(|value| model.check_value(schema, &value));
                        values += 1;
                        misjudged.extend(
                            (checked.is_ok() != conforms).then(|| format!("{subject} {submit}")),
                        );
                    }
                }
            }
        }
    }
    let report = format!(
        "valid: {} of {valid} accepted\ninvalid: {} of {invalid} rejected\nvalues: {} of {values} agree\n{}",
        valid - refused.len(),
        invalid - accepted.len(),
        values - misjudged.len(),
        [refused.clone(), accepted.clone(), misjudged.clone()].concat().join("\n"),
    );
    println!("{report}");
    assert!(valid > 0 && invalid > 0 && values > 0);
    assert!(refused.is_empty() && accepted.is_empty() && misjudged.is_empty(), "{report}");
}
