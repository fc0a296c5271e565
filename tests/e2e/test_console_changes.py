"""The console in Chromium: what it says before a change, a deletion or a retry, and what is then lost."""

import json
import re

from harness.browser import Console, expect
from harness.hub import Hub
from harness.process import eventually, free_port
from harness.relay import Relay

INT32 = "/2/Int32/13"


def absent_device():
    return {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{free_port()}/"}


def with_waiting_writes(hub, *values, **outbox):
    session = hub.session(absent_device(), state="down", id="line", outbox=outbox)
    write(session, *values)
    return session


def write(session, *values):
    for value in values:
        session.post(INT32, value=value).expect(202)


def rows(console, title):
    return console.card(title).locator("tbody tr")


def test_buffered_changes_are_named_before_they_are_lost(console, hub, plant):
    for name in ("deleted", "changed"):
        broker = f"mqtt://127.0.0.1:{free_port()}"
        face = {"protocol": "mqtt", "broker": broker, "publish": [INT32]}
        session = hub.session(plant, face, state="down", id=name, outbox={})
        held = eventually(lambda session=session: session.outbox()["publishBytes"])
        console.open(f"sessions/{name}")
        expect(console.role("heading", name)).to_be_visible()
        if name == "deleted":
            console.press("Delete")
        else:
            console.role("link", "Change").click()
            console.field("Keep writes while the device is away").uncheck()
            console.press("Save changes")
        expect(console.question).to_contain_text(f"{held} bytes of changes still to publish will be lost")
        console.agree("Delete session" if name == "deleted" else "Save")
    eventually(lambda: hub.process.log().count("bytes of changes to publish") == 2)
    assert [(own["id"], "outbox" in own) for own in hub.read("/sessions")] == [("changed", False)]


def test_a_form_overwrites_no_newer_settings_and_keeps_secrets(console, hub):
    session = hub.session(absent_device(), state="down", id="line")
    console.open("sessions/line/change")
    console.field("Keep writes while the device is away").check()
    console.press("Save changes")
    expect(console.question).to_be_visible()
    hub.put("/sessions/line", value=session.show() | {"token": "t0ken", "readOnly": True}).expect(200)
    console.agree("Save")
    expect(console.role("main")).to_contain_text("This session has changed since you opened it.")
    assert "outbox" not in session.show()

    console.press("Start again from how it is now")
    expect(console.field("Read-only")).to_be_checked()
    console.field("Token for consumers").fill("typed and taken back")
    console.field("Token for consumers").fill("")
    console.field("Keep writes while the device is away").check()
    console.picture("change")
    console.press("Save changes")
    console.agree("Save")
    expect(console.role("link", "Outbox")).to_be_visible()
    session.post(INT32, value=1).expect(401)
    session.post(f"{INT32}?token=t0ken", value=1).expect(403, "read-only")

    console.role("link", "Change").click()
    expect(console.field("Read-only")).to_be_checked()
    session.end()
    console.press("Save changes")
    expect(console.role("main")).to_contain_text("This session has been deleted since you opened it.")
    assert hub.read("/sessions") == []


def test_delete_asks_again_if_more_writes_have_come(console, hub):
    session = with_waiting_writes(hub, 1)
    console.open("sessions/line")
    console.press("Delete")
    expect(console.question).to_contain_text("1 undelivered write will be lost")
    write(session, 2, 3, 4, 5)
    console.agree("Delete session")
    expect(console.question).to_contain_text(
        re.compile("Nothing was done.*5 undelivered writes will be lost")
    )
    console.picture("delete")
    console.field("Also lose what arrives until I confirm").check()
    write(session, 6)
    console.agree("Delete session")
    eventually(lambda: "discarding 6 undelivered writes" in hub.process.log())


def test_a_session_from_the_file_keeps_its_label_and_its_warnings(browser, tmp_path):
    filed = {"id": "line", "consumer": {"protocol": "http"}, "provider": absent_device()}
    (tmp_path / "hub.json").write_text(json.dumps({"sessions": [filed]}))
    with Hub(tmp_path / "hub", "--config", tmp_path / "hub.json") as hub, Console(browser, hub) as console:
        console.open("sessions/line")
        for setting in ("Read-only", "Keep writes while the device is away"):
            console.role("link", "Change").click()
            console.field(setting).check()
            console.press("Save changes")
            expect(console.question).to_contain_text("which will undo any change")
            console.agree("Save")
            expect(console.role("main")).to_contain_text("will undo the change that was made to it")
        console.role("link", "Settings").click()
        expect(console.card("Settings")).to_contain_text("The configuration file")
        console.press("Delete")
        expect(console.question).to_contain_text("it returns when the hub next starts")


def test_waiting_writes_are_listed_and_cancelled_and_read_only_holds_them_back(console, hub):
    session = with_waiting_writes(hub, 41, 42, 43)
    console.open("sessions/line/outbox")
    waiting = rows(console, "Waiting writes")
    expect(waiting).to_have_count(3)
    waiting.filter(has=console.page.get_by_text("42", exact=True)).get_by_role("button").click()
    console.agree("Cancel it")
    expect(waiting.locator(".data")).to_have_text(["41", "43"])
    console.press("Cancel all")
    expect(console.question).to_contain_text("Cancel 2 waiting writes?")
    write(session, 44)
    console.agree("Cancel them")
    expect(waiting.locator(".data")).to_have_text(["44"])

    console.role("link", "Change").click()
    console.field("Read-only").check()
    console.press("Save changes")
    expect(console.question).to_contain_text("1 waiting write will not be sent")
    console.agree("Save")
    console.role("link", "Outbox").click()
    expect(rows(console, "Dead letters").get_by_role("button", name="Retry")).to_be_disabled()
    expect(console.role("button", "Retry all")).to_be_disabled()


def test_a_write_whose_answer_was_lost_is_not_called_undelivered(browser, tmp_path, plant):
    with (
        Hub(tmp_path, REQUEST_TIMEOUT="2s") as hub,
        Relay(plant.port) as link,
        Console(browser, hub) as console,
    ):
        provider = plant.settings(url=f"opc.tcp://127.0.0.1:{link.port}/")
        session = hub.session(provider, id="line", outbox={"maxAge": "1s"})
        session.write(INT32, 1)
        link.mute_server()
        write(session, 777)
        assert plant.writes()[:2] == [("Int32", "1"), ("Int32", "777")]
        link.pull()
        link.cut()
        console.open("sessions/line/outbox")
        expect(rows(console, "Dead letters")).to_contain_text("May have arrived")
        console.press("Discard all")
        expect(console.question).to_contain_text("It may or may not have happened")
        console.agree("Discard")
        expect(console.card("Dead letters")).to_contain_text("1 may have reached the device")


def test_a_new_address_holds_writes_back_and_a_retry_names_both_devices(console, hub, plant):
    old = with_waiting_writes(hub, 555).show()["provider"]["url"]
    console.open("sessions/line/change")
    console.field("Address").fill(plant.url)
    console.press("Save changes")
    expect(console.question).to_contain_text("1 waiting write may be held back")
    console.agree("Save")
    console.role("link", "Outbox").click()
    console.press("Retry all")
    expect(console.question).to_contain_text(f"It is written to{plant.url}")
    expect(console.question).to_contain_text(f"That was {old}")
    console.picture("retry")
    assert plant.writes() == []
    console.agree("Retry")
    assert eventually(plant.writes) == [("Int32", "555")]


def test_discarding_all_takes_only_the_letters_that_were_counted(console, hub):
    session = with_waiting_writes(hub, *range(102), maxAge="100ms")
    console.open("sessions/line/outbox")
    expect(console.card("Outbox")).to_contain_text("102 dead letters")
    console.card("Dead letters").get_by_role("button", name="Newer").click()
    letters = rows(console, "Dead letters")
    expect(letters).to_have_count(2)
    console.press("Discard this page")
    expect(console.question).to_contain_text("Discard 2 dead letters?")
    console.agree("Discard")
    console.press("Oldest")
    expect(letters).to_have_count(100)
    console.press("Discard all")
    expect(console.question).to_contain_text("Discard 100 dead letters?")
    write(session, 777)
    eventually(lambda: session.outbox()["deadLetters"] == 101)
    console.agree("Discard")
    expect(console.card("Dead letters")).to_contain_text("Discarded: 100 dead letters.")
    expect(letters.locator(".data")).to_have_text(["777"])
