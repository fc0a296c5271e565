//! Paths, queries and OPC UA's identifiers: what is read means the same once it is written again.

#![no_main]

use spokewise_core::{Path, Query};
use spokewise_opcua::fuzzing::{node_id, place, qualified_name};

libfuzzer_sys::fuzz_target!(|text: &str| {
    // Segments as a CoAP request gives them, with no escapes to get past.
    check(&Path::new(text.split('/')));
    if let Ok((path, mut query)) = Query::split(text) {
        check(&path);
        assert_eq!(Query::split(&format!("{path}{query}")), Ok((path, query.clone())));
        if let Ok(Some(span)) = query.take_span("interval") {
            assert!(span.as_secs() < 1 << 29, "a deadline this far off could overflow");
        }
    }
    if let Ok((meaning, written)) = node_id(text) {
        assert_eq!(node_id(&written).unwrap().0, meaning);
    }
    if let Ok((meaning, written)) = qualified_name(text) {
        assert_eq!(qualified_name(&written).unwrap().0, meaning);
    }
});

fn check(path: &Path) {
    assert_eq!(path.to_string().parse().as_ref(), Ok(path));
    assert_eq!(&Path::new(path.segments()), path);
    if let Ok(Some((meaning, written))) = place(path) {
        assert_eq!(place(&written.to_string().parse().unwrap()).unwrap().unwrap().0, meaning);
    }
}
