//! Rules that hold for any pack.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::sample::select;
use spokewise_core::{Path, Reading, Timestamp, Value};
use spokewise_payload::convert::whole;
use spokewise_payload::{Format, cbor, fields, json, senml};

use crate::round_trips::single;
use crate::{opaque, read, seeded};

/// A record's base name, name, unit and time, and whether it has a value and a sum.
type Row = (Option<&'static str>, &'static str, Option<&'static str>, Option<u8>, (bool, bool));

/// Few names and units, so that records often clash.
fn rows() -> impl Strategy<Value = Vec<Row>> {
    let row = (
        prop::option::weighted(0.3, select(&["", "a", "dev:", "/3303/0/", "/3304/0/"][..])),
        select(&["", "a", "aa", "a_sum", "a_W", "a_1", "5700", "dev:a", "/a"][..]),
        prop::option::of(select(&["W", "kW", "Cel", "°C", "lat", "m/s", "odd"][..])),
        prop::option::of(0..3_u8),
        select(&[(true, false), (true, false), (false, true), (true, true)][..]),
    );
    prop::collection::vec(row, 1..7)
}

/// The pack, and the numbers in it, which all differ.
fn pack(rows: &[Row]) -> (Value, Vec<i128>) {
    let mut numbers = Vec::new();
    let mut number = |is_there: bool| {
        let next = 100 + numbers.len() as i32;
        numbers.extend(is_there.then_some(i128::from(next)));
        is_there.then_some(Value::Int32(next))
    };
    let records = rows.iter().map(|&(base_name, name, unit, time, (has_value, has_sum))| {
        Value::record([
            ("bn", base_name.map(Value::from)),
            ("n", Some(name.into())),
            ("u", unit.map(Value::from)),
            ("t", time.map(|time| Value::Int32(1_700_000_000 + i32::from(time)))),
            ("v", number(has_value)),
            ("s", number(has_sum)),
        ])
    });
    (Value::Array(records.collect()), numbers)
}

fn sorted(numbers: impl IntoIterator<Item = i128>) -> Vec<i128> {
    let mut numbers = Vec::from_iter(numbers);
    numbers.sort_unstable();
    numbers
}

fn in_each_form(pack: &Value) -> [Reading; 3] {
    [
        read(json::encode(pack), Format::SenmlJson.essence()),
        read(cbor::encode(pack), Format::SenmlCbor.essence()),
        read(json::encode(pack), ""),
    ]
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_read_loses_no_record_of_a_pack(rows in rows()) {
        let ((pack, numbers), root) = (pack(&rows), Path::default());
        for reading in in_each_form(&pack) {
            if matches!(reading.value, Value::Array(_)) {
                // It was not taken for a pack, and so is all there.
                prop_assert_eq!(reading.original.unwrap().media_type, None);
                prop_assert_eq!(reading.value, fields::typed(pack.clone()).value);
                continue;
            }
            let mut found = Vec::new();
            for (name, listed) in fields::members(&reading) {
                prop_assert_eq!(reading.value.field(&name), Some(&listed.value));
                let name = [name];
                prop_assert_eq!(fields::select(&reading, &root, &name), Some(listed.clone()));
                let mut series = fields::select_earlier(&reading, &root, &name);
                series.push(listed);
                prop_assert!(series.is_sorted_by_key(|one| one.source_time.or(one.server_time)));
                found.extend(series.iter().map(|one| whole(&one.value).unwrap()));
            }
            prop_assert_eq!(&sorted(found), &numbers);
        }
    }

    #[test]
    fn a_write_loses_no_record_of_a_pack_without_an_error(rows in rows()) {
        let ((pack, numbers), now) = (pack(&rows), Timestamp::now());
        let (mut targets, mut variables) = (senml::Targets::default(), HashMap::<_, Vec<_>>::new());
        for record in senml::writes(senml::resolve(&pack, now).unwrap(), now) {
            // The object has each record's least exact name, so that as many as can be clash.
            let name = senml::variable_names(&record, &Path::default()).last().unwrap();
            if targets.claim(name.clone(), &record, "variable").is_err() {
                return Ok(());
            }
            variables.entry(name).or_default().push(record);
        }
        let mut written = Vec::new();
        for records in variables.into_values() {
            let kind = |record: &senml::Record| (record.full_name(), record.sum.is_some());
            prop_assert!(records.iter().all(|record| kind(record) == kind(&records[0])));
            prop_assert!(records.is_sorted_by_key(|record| record.time.unwrap_or(now)));
            let samples: Vec<_> = records.into_iter().map(|one| one.into_sample().unwrap()).collect();
            let units: Vec<_> = samples.iter().filter_map(|one| one.unit.as_ref()).collect();
            prop_assert!(units.iter().all(|unit| unit.contains('(') || senml::units::are_same(unit, units[0])));
            written.extend(samples.iter().map(|one| whole(&one.value).unwrap()));
        }
        prop_assert_eq!(sorted(written), numbers);
    }

    #[test]
    fn what_a_record_reads_as_a_write_of_it_takes(rows in rows()) {
        let root = Path::default();
        for reading in &in_each_form(&pack(&rows).0)[..2] {
            let present = reading.original.as_deref().unwrap();
            let media_type = present.media_type.as_ref();
            for (name, _) in fields::members(reading) {
                let name = [name];
                let (held, origin) = fields::select_with_origin(reading, &root, &name).unwrap();
                let bytes = fields::encode_record(present, media_type, &root, &name, &held.value);
                let again = read(bytes.unwrap().unwrap(), media_type.unwrap().as_str());
                let [(name, _)] = <[_; 1]>::try_from(fields::members(&again)).unwrap();
                let (written, same) = fields::select_with_origin(&again, &root, &[name]).unwrap();
                prop_assert_eq!((written.value, written.unit, same), (held.value, held.unit, origin));
            }
        }
    }

    #[test]
    fn what_is_written_as_tlv_reads_back(value in single()) {
        let (present, root) = (opaque(b"\xc1\x01\x07\xc1\x02\x09", "application/vnd.oma.lwm2m+tlv"), Path::default());
        let media_type = present.media_type.as_ref();
        // TLV has no GUID and no part of a second, and a subnormal float is taken for an integer.
        prop_assume!(match value {
            Value::Guid(_) | Value::DateTime(_) => false,
            Value::Float(float) => !float.is_subnormal(),
            Value::Double(float) => !float.is_subnormal(),
            _ => true,
        });
        let bytes = fields::encode_record(&present, media_type, &root, &["1".into()], &value);
        let [(_, first), (_, second)] =
            <[_; 2]>::try_from(fields::members(&read(bytes.unwrap().unwrap(), media_type.unwrap().as_str()))).unwrap();
        let again = fields::as_type(&first, value.scalar().unwrap()).unwrap().value;
        prop_assert_eq!(format!("{again:?}"), format!("{value:?}"));
        prop_assert_eq!(second.value, Value::ByteString("\t".into()));
    }
}
