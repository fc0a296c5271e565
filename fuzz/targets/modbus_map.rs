//! Register maps: one that is read means the same as JSON rows, and when saved as UTF-16.

#![no_main]

use spokewise_modbus::{Addressing, MapOptions, parse_map};

const STYLES: [Option<Addressing>; 4] =
    [None, Some(Addressing::ZeroBased), Some(Addressing::OneBased), Some(Addressing::Modicon)];

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    for addressing in STYLES {
        let options = MapOptions { addressing, ..MapOptions::default() };
        let Ok(map) = parse_map(file, &options) else { continue };

        let rows = serde_json::Value::from(map.rows()).to_string();
        let again = parse_map(rows.as_bytes(), &MapOptions::default());
        assert_eq!(again.as_ref(), Ok(&map), "{rows}");

        // With no NUL it is not UTF-16 already.
        if let Some(text) = str::from_utf8(file).ok().filter(|text| !text.contains('\0')) {
            let marked = format!("\u{feff}{}", text.strip_prefix('\u{feff}').unwrap_or(text));
            let wide: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(parse_map(&wide, &options).as_ref(), Ok(&map));
        }
    }
});
