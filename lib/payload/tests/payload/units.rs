use spokewise_core::{Accept, Body, Operation, Path, Payload, Reading, Request, Unit, Value};
use spokewise_payload::incoming::{Incoming, Sample};
use spokewise_payload::outgoing::Presenter;
use spokewise_payload::units;

const RFC_8428: &str = "m kg g s A K cd mol Hz rad sr N Pa J W C V F Ohm S Wb T H Cel lm lx Bq Gy \
    Sv kat m2 m3 l m/s m/s2 m3/s l/s W/m2 cd/m2 bit bit/s lat lon pH dB dBW Bspl count / % %RH %EL \
    EL 1/s 1/min beat/min beats S/m";
const RFC_8798: &str = "B VA VAs var vars J/m kg/m3 deg ms min h MHz kW kVA kvar Ah Wh kWh varh \
    kvarh kVAh Wh/km KiB GB Mbit/s B/s MB/s mV mA dBm ug/m3 mm/h m/h ppm /100 /1000 hPa mm cm km \
    km/h";

fn registered() -> impl Iterator<Item = &'static str> {
    RFC_8428.split(' ').chain(RFC_8798.split(' '))
}

fn unit(code: &str, symbol: &str) -> Unit {
    let code = (!code.is_empty()).then(|| code.into());
    Unit { symbol: symbol.into(), code, description: None }
}

/// A variable in this unit, read as SenML, and what a write makes of that.
fn read_back(unit: &Unit) -> Sample {
    let mut request = Request::new(Operation::Read, Path::new(["x"]));
    request.accept = Accept::parse("application/senml+json");
    let reading = Reading { unit: Some(Box::new(unit.clone())), ..Reading::good(0.5) };
    let pack = Presenter::new(&request).body(Body::Reading(reading), "").unwrap();
    Incoming::new(&Payload::Opaque(pack)).sample().unwrap()
}

#[test]
fn every_registered_unit_is_known_and_reads_back_as_itself() {
    for name in registered() {
        let unit = units::senml_unit(name);
        assert_eq!(units::senml_name(&unit), Some(name));
        assert_eq!(read_back(&unit).check_unit(&unit), Ok(()), "{name}");
    }
}

#[test]
fn registered_units_are_taken_for_each_other_only_if_a_number_means_the_same() {
    let equals = "s=EL Hz=1/s 1/min=beat/min lat=deg lon=deg %RH=/100 %EL=/100";
    // The meaning of `%` depends on the value.
    let all = || registered().filter(|name| *name != "%");
    for (sent, other) in all().flat_map(|sent| all().map(move |other| (sent, other))) {
        let is_listed = |a, b| equals.split(' ').any(|pair| pair.split_once('=') == Some((a, b)));
        let is_equal = sent == other || is_listed(sent, other) || is_listed(other, sent);
        let outcome = units::check(sent, &units::senml_unit(other));
        assert_eq!(outcome.is_ok(), is_equal, "{sent} into {other}");
    }
}

#[test]
fn a_variable_takes_its_own_unit_however_it_is_spelt() {
    for (sent, code, symbol) in [
        ("Cel", "CEL", ""),
        ("Cel", "CEL", "C"),
        ("Cel", "", "degC"),
        ("1/min", "M46", ""),
        ("m3/h", "MQH", "m³/h"),
        ("km", "KTM", "km"),
        ("%RH", "P1", "%"),
        ("hPa", "MBR", "mbar"),
        ("kWh", "", "[kW·h]"),
        ("mPa.s", "C24", "mPa·s"),
        ("widgets", "", "widgets"),
    ] {
        assert_eq!(units::check(sent, &unit(code, symbol)), Ok(()), "{sent} into {symbol}");
    }
}

#[test]
fn another_unit_is_refused_and_an_unknown_one_is_called_so() {
    for (sent, code, symbol, cause) in [
        ("/", "P1", "%", "not rescaled"),
        ("W", "MAW", "MW", "not rescaled"),
        ("mW", "", "MW", "not rescaled"),
        ("l/s", "MQH", "m³/h", "not rescaled"),
        ("ppb", "59", "ppm", "not rescaled"),
        ("count", "CEL", "°C", "not rescaled"),
        ("K", "", "degC", "not rescaled"),
        ("C", "CEL", "C", "\"CEL\""),
        ("g", "K40", "g", "\"K40\""),
        ("kvar", "MAR", "kvar", "\"MAR\""),
        ("m3/h", "Q40", "m³/h", "not rescaled"),
        ("kW", "KW", "KW", "\"KW\" is an unknown unit"),
        ("W", "D31", "TW", "\"TW\" is an unknown unit"),
        ("Cel", "", "C", "\"C\" is an unknown unit"),
        ("furlong", "MTR", "m", "\"furlong\" is an unknown unit"),
        ("W", "WTT", "kW", "contradicts"),
    ] {
        let variable = unit(code, symbol);
        let error = units::check(sent, &variable).unwrap_err();
        assert!(error.detail.contains(cause), "{sent} into {symbol}: {error}");
        // Nor does a read suggest the refused unit, and what it gives can be written.
        let sample = read_back(&variable);
        assert!(!units::are_same(sample.unit.as_deref().unwrap(), sent), "{sample:?}");
        assert_eq!(sample.check_unit(&variable), Ok(()));
    }
}

#[test]
fn a_percent_sign_is_taken_only_where_the_value_shows_what_it_means() {
    let (percent, ratio) = (unit("P1", "%"), units::senml_unit("/"));
    let takes = |number: f64| {
        let sample = Sample { unit: Some("%".into()), ..Value::Double(number).into() };
        [&percent, &ratio, &unit("CEL", "°C")].map(|unit| sample.check_unit(unit).is_ok())
    };
    assert_eq!(takes(45.0), [true, false, false]);
    assert_eq!(takes(0.45), [false, true, false]);
    assert_eq!(takes(0.0), [true, true, false]);
    assert_eq!(read_back(&percent).unit.as_deref(), Some("/100"));
}
