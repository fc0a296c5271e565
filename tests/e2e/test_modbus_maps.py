"""Register maps, checked against literal register contents with mbpoll."""

import base64
import json

import pytest

from harness.hub import run
from harness.modbus import HOLDING, Plc
from harness.process import ROOT

BOILER = ROOT / "spokes" / "modbus" / "tests" / "boiler.csv"
POINT = "/plc/HoldingRegisters/"


@pytest.fixture(scope="module")
def plc():
    with Plc(["1:0:16", "2:0:16", "3:0:40", "4:0:10"]) as started:
        yield started


def rows(**points):
    return [{"name": name, "table": "holding"} | row for name, row in points.items()]


@pytest.mark.parametrize(
    ("byte_order", "word_order", "literals"),
    [
        ("big", "big", ["1234 5678", "FEDC BA98 7654 3210", "C1AD 999A", "4009 21FB 5444 2D18"]),
        ("big", "little", ["5678 1234", "3210 7654 BA98 FEDC", "999A C1AD", "2D18 5444 21FB 4009"]),
        ("little", "big", ["3412 7856", "DCFE 98BA 5476 1032", "ADC1 9A99", "0940 FB21 4454 182D"]),
        ("little", "little", ["7856 3412", "1032 5476 98BA DCFE", "9A99 ADC1", "182D 4454 FB21 0940"]),
    ],
)
def test_byte_and_word_order_hold_for_reads_and_writes(hub, plc, byte_order, word_order, literals):
    narrow, wide, single, double = literals
    cases = {
        "uint32": (0x12345678, narrow),
        "int32": (0x12345678, narrow),
        "uint64": (str(0xFEDCBA9876543210), wide),
        "int64": (str(0xFEDCBA9876543210 - 2**64), wide),
        "float32": (-21.7, single),
        "float64": (3.141592653589793, double),
    }
    points = rows(**{kind: {"address": 4 * at, "type": kind} for at, kind in enumerate(cases)})
    rest = hub.session(plc.settings(map=points, byteOrder=byte_order, wordOrder=word_order))
    for at, (kind, (value, literal)) in enumerate(cases.items()):
        plc.mbpoll(4 * at, *literal.split())
        assert rest.value(POINT + kind) == value
        plc.put(HOLDING, 4 * at, [0] * 4)
        rest.write(POINT + kind, value)
        assert plc.mbpoll(4 * at, count=len(literal.split())) == literal


def test_scaled_writes_are_exact_or_refused(hub, plc):
    points = rows(temp={"address": 0, "type": "int16", "scale": 0.1, "unit": "°C"})
    rest = hub.session(plc.settings(map=points))
    rest.write(POINT + "temp", -21.7)
    rest.post(POINT + "temp", value=21.75).expect(400, "21.75", "steps of 0.1")
    rest.post(POINT + "temp", value=3276.8).expect(400, "scale of 0.1", "32767")
    rest.post("/plc", value=[{"n": "temp", "u": "K", "v": 300}]).expect(400, "not rescaled")
    assert plc.mbpoll(0) == "FF27"
    plc.mbpoll(0, "0003")
    assert rest.get(POINT + "temp", accept="text/plain").body == b"0.3"
    assert rest.get(POINT + "temp", accept="application/senml+json").json[0]["u"] == "Cel"
    with rest.watch(POINT + "temp", accept="text/event-stream, application/senml+json") as events:
        assert events.next()[0]["u"] == "Cel"


def test_strings_bits_and_the_devices_write_functions(hub, plc):
    text = {"type": "string", "registers": 3}
    points = rows(
        text={"address": 0} | text,
        swapped={"address": 3, "byteOrder": "little"} | text,
        flag={"address": 6, "bit": 9},
        locked={"address": 7, "type": "uint16", "access": "r"},
    )
    rest = hub.session(plc.settings(map=points))
    plc.mbpoll(0, *["FFFF"] * 6, "8001")
    assert rest.read(POINT + "text")["status"] == "BadDecodingError"
    for name, value in [("text", "ABC"), ("swapped", "ABCDEF"), ("flag", True)]:
        rest.write(POINT + name, value)
        assert rest.value(POINT + name) == value
    rest.post(POINT + "text", value="ABCDEFG").expect(400, "7 bytes, and 6 fit")
    rest.post(POINT + "locked", value=1).expect(403, "read-only")
    assert plc.mbpoll(0, count=7) == "4142 4300 0000 4241 4443 4645 8201"

    plc.journal()
    hub.session(plc.settings(map=points, writeFunctions=[22])).write(POINT + "flag", False)
    assert plc.mbpoll(6) == "8001"
    hub.session(plc.settings(map=points, writeFunctions=[16])).write(POINT + "flag", True)
    hub.session(plc.settings(map=points, writeFunctions=[6])).post(POINT + "text", value="A").expect(403)
    assert plc.writes() == [[22, 6, 1], [16, 6, 1]]


def test_a_saved_file_reaches_a_session_as_text_as_bytes_or_converted(hub, plc):
    text, converted = BOILER.read_text(), run("modbus", "map", BOILER, "--addressing", "modicon")
    modicon = {"addressing": "modicon"}

    def saved(charset):
        return {"mapBase64": base64.b64encode(text.encode(charset)).decode()} | modicon

    plc.put(HOLDING, 0, [655])
    forms = [{"map": text} | modicon, saved("utf-16"), saved("cp1252") | {"charset": "windows-1252"}]
    for form in [*forms, {"map": json.loads(converted.stdout)}]:
        [record] = (
            hub.session(plc.settings(**form)).get(POINT + "Setpoint", accept="application/senml+json").json
        )
        assert (record["v"], record["u"]) == (65.5, "Cel")

    for form, phrases in [({"map": text}, ["line 2", "ambiguous"]), (saved("cp1252"), ["line 4", "charset"])]:
        spec = {"consumer": {"protocol": "http"}, "provider": plc.settings(**form)}
        hub.post("/sessions", value=spec).expect(400, *phrases)
    refused = run("modbus", "map", BOILER)
    assert refused.returncode == 1 and "line 2" in refused.stderr

    settings = [
        "--set",
        "name=plc",
        "--set",
        "unitId=1",
        "--set",
        "timeout=8s",
        "--set",
        f"map={converted.stdout}",
    ]
    assert "65.5" in run("read", plc.url, POINT + "Setpoint", *settings).stdout
