//! Announcements: one that is read can be stored, and means the same with any line ends.

#![no_main]

use spokewise_modbus::parse_announcement;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(read) = parse_announcement(bytes) else { return };
    let stored = read.to_string();
    for text in [stored.replace('\n', "\r\n"), stored.replace('\n', "\0\r"), stored.clone()] {
        assert_eq!(parse_announcement(text.as_bytes()).as_ref(), Ok(&read));
    }
    for block in stored.lines().skip(2).take_while(|line| *line != "END") {
        let numbers: Vec<u64> = block.split(':').map(|number| number.parse().unwrap()).collect();
        assert!(matches!(numbers[..], [1..=4, start, count @ 1..=65536] if start + count <= 65536));
    }
    // An announcement that is cut short must never be read as a device with fewer blocks.
    for length in [bytes.len() / 2, bytes.len().saturating_sub(3)] {
        assert!(parse_announcement(&bytes[..length]).ok().is_none_or(|part| part == read));
    }
});
