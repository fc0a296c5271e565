use super::*;

fn bytes(value: &impl BinaryEncodable) -> Vec<u8> {
    with_codec(|codec| value.encode_to_vec(codec))
}

/// Each `?` becomes Latin-1's `ü`.
fn latin(value: &impl BinaryEncodable) -> Vec<u8> {
    bytes(value).into_iter().map(|byte| if byte == b'?' { 0xfc } else { byte }).collect()
}

fn good(value: impl Into<Variant>) -> DataValue {
    DataValue::value_only(value)
}

fn statuses(bytes: Vec<u8>) -> Vec<StatusCode> {
    let values = Reader::new(bytes).list(Reader::data_value).unwrap();
    assert_eq!(values.last(), Some(&good(7)));
    values.iter().map(DataValue::status).collect()
}

#[test]
fn a_text_that_is_not_utf8_spoils_only_its_own_value() {
    let texts = vec!["Pumpe".to_owned(), "L?fter".to_owned()];
    let values = Some(vec![good("T?r ?"), good("Tür"), good(texts), good(7)]);
    let (bad, fine) = (StatusCode::BadDecodingError, StatusCode::Good);
    assert_eq!(statuses(latin(&values)), [bad, fine, bad, fine]);
}

#[test]
fn a_matrix_with_wrong_dimensions_spoils_only_itself() {
    // Three Bytes that are said to be two by two.
    let matrix = [&[1, 0xc3][..], &bytes(&Some(vec![1_u8, 2, 3])), &bytes(&Some(vec![2, 2]))];
    let list = [bytes(&2), matrix.concat(), bytes(&good(7))].concat();
    assert_eq!(statuses(list), [StatusCode::BadDecodingError, StatusCode::Good]);
}

#[test]
fn a_name_is_shown_as_far_as_it_can_be_read_and_a_repaired_id_is_known() {
    let reference = |name: &str| ReferenceDescription {
        node_id: NodeId::new(2, name.to_owned()).into(),
        browse_name: QualifiedName::new(2, name),
        display_name: name.into(),
        ..Default::default()
    };
    let references = Some(vec![reference("L?fter"), reference("Pumpe")]);
    let sent = latin(&BrowseResult { references, ..Default::default() });
    let read = Reader::new(sent).browse_result().unwrap().references.unwrap();
    assert_eq!(read[0].browse_name.name.as_ref(), "L\u{fffd}fter");
    assert!(is_repaired(&read[0].node_id.node_id));
    assert_eq!(read[1], reference("Pumpe"));
}

#[test]
fn a_unit_in_latin_1_keeps_its_code() {
    let unit = EUInformation { unit_id: 4408652, display_name: "?C".into(), ..Default::default() };
    let object = Reader::new(latin(&ExtensionObject::from_message(unit))).next().unwrap();
    assert_eq!(structure::<EUInformation>(&object).unwrap().unit_id, 4408652);
}

#[test]
fn a_list_that_is_cut_short_gives_only_its_whole_entries() {
    let values = vec![good("one"), good(2.5), good("three")];
    let whole = bytes(&Some(values.clone()));
    for length in 0..whole.len() {
        let (entries, is_whole) = Reader::new(whole[..length].into()).entries(Reader::data_value);
        assert!(!is_whole && values.starts_with(&entries), "{length}");
    }
}

#[test]
fn an_empty_matrix_leaves_nothing_for_the_next_value() {
    let matrix = [&[1, 0xcb][..], &bytes(&0), &bytes(&Some(vec![0, 0]))];
    let list = [bytes(&2), matrix.concat(), bytes(&good(7))].concat();
    assert_eq!(statuses(list), [StatusCode::Good; 2]);
}

#[test]
fn values_within_values_cannot_overflow_the_stack() {
    let diagnostics = |depth| [vec![0x19], vec![0x40; depth], vec![0]].concat();
    let data_values = |depth| [[0x17, 1].repeat(depth), vec![0]].concat();
    for nested in [diagnostics, data_values] {
        assert!(Reader::new(nested(5)).variant().is_some());
        assert_eq!(Reader::new(nested(100_000)).variant(), None);
        let operand = NodeId::from(ObjectId::LiteralOperand_Encoding_DefaultBinary);
        let object = [bytes(&operand), vec![1], bytes(&ByteString::from(nested(100_000)))].concat();
        assert!(
            Reader::new(object).next::<ExtensionObject>().unwrap().inner_is::<ByteStringBody>()
        );
    }
}

#[test]
fn an_array_of_an_unknown_type_is_refused_whatever_length_it_states() {
    for length in [1, i32::MAX] {
        let array = [vec![ARRAY | 40], bytes(&length)].concat();
        assert_eq!(Reader::new(array).variant(), None);
    }
}
