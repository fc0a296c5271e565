"""The console in Chromium, against asyncua's server: sessions, values, writes and calls."""

import json
import re
import signal
from urllib.parse import urlsplit

import pytest

from harness.browser import ASSETS, Console, aside, expect
from harness.certificates import Identity
from harness.hub import Hub
from harness.opcua import Plant
from harness.process import eventually, free_port

SPEED = ("Line1", "Pump", "Speed")


def test_files_are_served_with_a_strict_policy_and_other_origins_stay_refused(tmp_path):
    with Hub(tmp_path, TOKEN="key") as hub:
        stranger = {"Authorization": None}
        for file in ASSETS.iterdir():
            path = "/" if file.name == "index.html" else f"/console/{file.name}"
            answer = hub.get(path, headers=stranger).expect(200)
            policy = answer.headers["Content-Security-Policy"]
            assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
            assert "unsafe" not in policy and not re.search(rb"https?://(?!www.w3.org)", answer.body)
        hub.get("/console/absent.js").expect(404, "absent.js")
        own = {"Origin": hub.url, "Sec-Fetch-Site": "same-origin"}
        hub.get("/console/overview", headers=own).expect(200)
        for method, path in (("GET", "/console/overview"), ("PUT", "/console/sessions/x/expose")):
            hub.send(method, path, headers=stranger).expect(401)
            for foreign in ({"Origin": "http://127.0.0.1:1"}, {"Sec-Fetch-Site": "same-site"}):
                hub.send(method, path, headers=foreign).expect(403, "another origin")


def test_from_an_empty_hub_to_a_live_value_a_write_an_outage_and_deletion(console, hub):
    with Plant(password="s3cret") as plant:
        console.open()
        expect(console.role("heading", "Connect your first device")).to_be_visible()
        console.picture("form")
        console.press("Create session")
        expect(console.field("Address")).to_be_focused()
        expect(console.field("Address")).to_have_accessible_description(re.compile("This is needed"))
        console.field("Address").fill("ftp://127.0.0.1")
        console.press("Create session")
        expect(console.field("Address")).to_have_accessible_description(re.compile("opc.tcp"))
        console.picture("form-error")
        console.field("Address").fill(f"127.0.0.1:{plant.port}")
        console.field("User").fill("operator")
        console.field("Password").fill("s3cret")
        console.field("Name").fill("no spaces")
        console.press("Create session")
        expect(console.field("Name")).to_have_accessible_description(re.compile("letters, digits"))
        console.field("Name").fill("line1")

        console.press("Edit as JSON")
        spec = json.loads(console.field("Session as JSON").input_value())
        assert "s3cret" not in str(spec)
        spec["provider"] |= {"securityMode": "None", "typo": 1}
        console.field("Session as JSON").fill(json.dumps(spec))
        console.press("Create session")
        expect(console.field("Session as JSON")).to_have_accessible_description(re.compile("typo"))
        del spec["provider"]["typo"]
        console.field("Session as JSON").fill(json.dumps(spec))
        console.press("Edit as a form")
        console.press("Create session")
        expect(console.page.get_by_text("Connected", exact=True)).to_be_visible()
        assert hub.read("/sessions/line1")["provider"]["securityMode"] == "None"
        console.picture("session")

        console.select("Line1", "Pump")
        row = console.card("Values").get_by_role("row").filter(has_text="Speed")
        expect(row).to_contain_text("21.5 Good")
        expect(console.page.locator(".summary")).to_contain_text(re.compile(r"[1-9][\d.]* requests/s"))
        console.picture("folder")
        row.get_by_role("button").click()
        expect(console.value).to_have_text("21.5")
        expect(console.role("treeitem", "Speed")).to_have_attribute("aria-selected", "true")
        plant.ask("put", "Speed", [22.25])
        expect(console.value).to_have_text("22.25")

        console.field("New value").fill("30.5")
        console.press("Write…")
        expect(console.question).to_contain_text(re.compile("Current value22.25New value30.5"))
        console.picture("confirm")
        console.agree("Cancel")
        expect(console.write("30.25")).to_contain_text("Confirmed.")
        assert plant.writes() == [("Speed", "30.25")]
        expect(console.value).to_have_text("30.25")
        plant.ask("put", "Speed", [29.0], "UncertainLastUsableValue")
        expect(console.card("Live value")).to_contain_text("UncertainLastUsableValue")
        plant.ask("put", "Speed", [28.0])
        expect(console.value).to_have_text("28")

        plant.kill()
        expect(console.card("Live value")).to_contain_text(re.compile("Last known28Not live.*No connection"))
        expect(console.value).to_have_count(0)
        expect(console.page.get_by_text("Not connected. The hub keeps trying.")).to_be_visible()
        expect(console.write("1")).to_contain_text("Not sent.")
        console.picture("outage")
        plant.start()
        expect(console.value).to_have_text("21.5")
        # One gap for the uncertain value and one for the outage, with no line across either.
        console.field("Length of the trend").select_option("15")
        expect(console.page.locator(".plot .gap").nth(1)).to_be_visible()
        expect(console.page.locator(".plot .line")).to_have_attribute("d", re.compile("(M[^M]+){3}"))
        console.picture("recovered")

        console.role("link", "Change").click()
        console.press("Remove: Password")
        console.press("Save changes")
        expect(console.question).to_contain_text("These secrets will be dropped: provider.password")
        console.agree("Cancel")
        console.field("Password").fill("s3cret")
        console.field("Read-only").check()
        console.press("Save changes")
        console.agree("Save")
        console.select(*SPEED)
        expect(console.value).to_have_text("21.5")
        expect(console.card("Write")).to_have_count(0)

        console.press("Delete")
        console.agree("Delete session")
        expect(console.role("heading", "There are no sessions")).to_be_visible()
        assert hub.read("/sessions") == []


def test_values_go_out_as_typed_and_each_outcome_is_told_apart(console, rest, plant):
    exact = {"UInt64": 18446744073709551615, "Int64": -9007199254740993, "Double": 0.30000000000000004}
    for name, number in exact.items():
        console.open_node(rest, f"/2/{name}")
        expect(console.value).to_have_text("0")
        expect(console.write(str(number))).to_contain_text("Confirmed.")
        expect(console.value).to_have_text(str(number))
        assert (console.changes()[-1], aside(plant.value, name)) == (str(number), number)

    console.field("New value").fill("1,5")
    console.press("Write…")
    expect(console.field("New value")).to_have_accessible_description(re.compile("a point for decimals"))
    plant.quirks(clamp=True)
    expect(console.write("1.10")).to_contain_text(re.compile("with a remark.*GoodClamped"))
    assert console.changes()[len(exact) :] == ["1.10"]
    plant.quirks(faultAfterWrite=True)
    expect(console.write("2")).to_contain_text("Outcome unknown.")
    plant.quirks()

    for name, typed, held in (("String", ' "007" ', ' "007" '), ("Int64s", f"[{2**63 - 1}]", [2**63 - 1])):
        console.open_node(rest, f"/2/{name}")
        expect(console.role("heading", name)).to_be_visible()
        expect(console.write(typed)).to_contain_text("Confirmed.")
        assert aside(plant.value, name) == held
    console.open_node(rest, "/2/Int16")
    expect(console.value).to_have_text("0")
    expect(console.write("70000")).to_contain_text(re.compile("Refused.*70000"))
    console.open_node(rest, "/2/Boolean")
    expect(console.value).to_have_text("false")
    console.field("New value").select_option("true")
    console.press("Write…")
    console.agree("Write")
    expect(console.value).to_have_text("true")


def test_a_call_has_named_arguments_and_an_outcome_that_follows_the_user(console, rest):
    console.open(f"sessions/{rest.id}")
    console.select("Line1", "Pump", "Tune")
    expect(console.field("steps")).to_have_accessible_description(re.compile("Int32"))
    for name, text in {"steps": "3", "gain": "0.5", "curve": "[1, 2]"}.items():
        console.field(name).fill(text)
    console.press("Call…")
    console.agree("Call")
    expect(console.card("Call")).to_contain_text("seenInt32=3 Float=0.5 Float[]=[1.0, 2.0]doubled6")
    console.picture("call")

    held = []
    console.page.route("**/nodes/2/Jam", lambda route: held.append(route))
    console.select("Line1", "Pump", "Jam")
    console.press("Call…")
    console.agree("Call")
    console.select(*SPEED)
    # Playwright passes events on only during a call.
    eventually(lambda: console.page.evaluate("true") and held)[0].continue_()
    expect(console.role("alert", "Call Jam")).to_contain_text(re.compile("Refused.*BadInvalidState"))


def test_a_value_is_not_live_while_the_hub_is_silent_or_the_tab_hidden(console, hub, rest, plant):
    plant.ask("put", "Bearing.vibration_max", [4.5])
    console.open_node(rest, "/2/Bearing.vibration_max")
    expect(console.value).to_have_text("4.5")
    hub.process.child.send_signal(signal.SIGSTOP)
    try:
        expect(console.card("Live value")).to_contain_text(re.compile("Not live.*fallen silent"))
        expect(console.page.get_by_text("This page is not current.")).to_be_visible()
        expect(console.page.get_by_text("Connected", exact=True)).to_have_count(0)
    finally:
        hub.process.child.send_signal(signal.SIGCONT)
    expect(console.value).to_have_text("4.5")

    # A headless tab is never hidden by itself.
    hide = """(value) => {
        Object.defineProperty(document, "hidden", {value, configurable: true});
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    with console.page.expect_event("requestfailed", lambda own: own.url.endswith("vibration_max/13")):
        console.page.evaluate(hide, True)
    expect(console.value).to_have_count(0)
    console.page.evaluate(hide, False)
    expect(console.value).to_have_text("4.5")

    console.open_node(rest, "/2/Bearing")
    expect(console.card("Values")).to_contain_text("0 °CGood")
    console.page.route("**/$batch*", lambda route: route.abort())
    expect(console.card("Values")).to_contain_text("4.5 Not live")
    expect(console.card("Values")).not_to_contain_text("Good")


def test_a_session_that_leads_to_one_value_shows_it(console, hub, plant):
    console.open(f"sessions/{hub.session(plant.settings(path='/2/Serial/13')).id}")
    expect(console.value).to_have_text("P-1")


def test_a_stored_write_is_not_called_confirmed_and_dead_letters_are_sorted(console, hub, plant):
    session = hub.session(plant, outbox={}, id="buffered")
    away = plant.settings(url=f"opc.tcp://127.0.0.1:{free_port()}/")
    spec = {"consumer": {"protocol": "http"}, "outbox": {}}
    console.open_node(session, "/2/Int32")
    expect(console.value).to_be_visible()
    hub.put("/sessions/buffered", value=spec | {"provider": away}).expect(200)
    expect(console.write("41")).to_contain_text("Only stored, not confirmed.")
    for value in (42, 43):
        session.post("/2/Int32/13", value=value).expect(202)
    console.open("sessions")
    expect(console.role("row").last).to_contain_text(re.compile("Down.*3 waiting"))

    # They were meant for another address, and so are not delivered unasked.
    hub.put("/sessions/buffered", value=spec | {"provider": plant.settings()}).expect(200)
    expect(console.role("row").last).to_contain_text(re.compile("Connected.*3 dead letters"))
    console.role("link", "buffered").click()
    console.role("link", "Outbox").click()
    letters = console.card("Dead letters").locator("tbody tr")
    expect(letters).to_have_count(3)
    console.picture("outbox")
    for body, verb, left in (("41", "Discard", 2), ("42", "Retry", 1)):
        letter = letters.filter(has=console.page.get_by_text(body, exact=True))
        letter.get_by_role("button", name=verb).click()
        console.agree(verb)
        expect(letters).to_have_count(left)
    eventually(lambda: session.outbox()["waiting"] == 0)
    assert plant.writes() == [("Int32", "42")]
    expect(console.page.locator(".summary")).to_contain_text("0 waiting1 dead letter")
    console.press("Delete")
    expect(console.question).to_contain_text("1 undelivered write will be lost")
    console.agree("Delete session")
    expect(console.role("heading", "There are no sessions")).to_be_visible()


def test_all_dead_letters_are_retried_or_discarded_at_once(console, hub, plant):
    session = hub.session(plant, outbox={}, id="buffered")
    spec = {"consumer": {"protocol": "http"}, "outbox": {}}
    away = plant.settings(url=f"opc.tcp://127.0.0.1:{free_port()}/")
    console.open("sessions/buffered")
    console.role("link", "Outbox").click()
    letters = console.card("Dead letters").locator("tbody tr")
    for verb, values in (("Discard", (1, 2)), ("Retry", (3, 4))):
        hub.put("/sessions/buffered", value=spec | {"provider": away}).expect(200)
        for value in values:
            session.post("/2/Int32/13", value=value).expect(202)
        hub.put("/sessions/buffered", value=spec | {"provider": plant.settings()}).expect(200)
        expect(letters).to_have_count(2)
        console.press(f"{verb} all")
        console.agree(verb)
        expect(letters).to_have_count(0)
    eventually(lambda: session.outbox()["bytes"] == 0)
    assert plant.writes() == [("Int32", "3"), ("Int32", "4")]


def test_with_a_token_and_by_keyboard_alone(browser, tmp_path, plant):
    with Hub(tmp_path, TOKEN="schlüssel") as hub, Console(browser, hub) as console:
        keyboard = console.page.keyboard

        def tab_to(target):
            expect(target).to_be_visible()
            for _ in range(50):
                if target.evaluate("(own) => own === document.activeElement"):
                    return
                keyboard.press("Tab")
            pytest.fail(f"Tab does not reach {target}")

        def enter(text):
            keyboard.press("Control+A")
            keyboard.type(text)
            keyboard.press("Enter")

        def walk(key, name):
            expect(console.role("treeitem", name)).to_be_attached()
            keyboard.press(key)
            active = console.role("tree").get_attribute("aria-activedescendant")
            assert active == console.role("treeitem", name).get_attribute("id")

        console.open()
        expect(console.field("Management token")).to_be_focused()
        enter("wrong")
        expect(console.role("dialog")).to_contain_text("does not accept this token")
        console.picture("token")
        enter("schlüssel")
        tab_to(console.field("Address"))
        enter(plant.url)
        tab_to(console.role("tree"))
        walk("End", "Server")
        walk("Home", "Awkward")
        walk("m", "Many")
        walk("ArrowUp", "Line1")
        keyboard.press("ArrowRight")
        walk("ArrowRight", "Pump")
        keyboard.press("ArrowRight")
        for name in ("Running", "Serial", "Speed"):
            walk("ArrowDown", name)
        keyboard.press("Enter")
        walk("ArrowLeft", "Pump")
        keyboard.press("ArrowLeft")
        expect(console.role("treeitem", "Pump")).to_have_attribute("aria-expanded", "false")
        console.picture("keyboard")

        tab_to(console.field("New value"))
        for keys in (["Enter"], ["Escape"], ["Tab", "Enter"]):
            enter("77")
            expect(console.role("button", "Cancel")).to_be_focused()
            for key in keys:
                keyboard.press(key)
            expect(console.page.locator("dialog")).to_have_count(0)
            expect(console.field("New value")).to_be_focused()
        expect(console.value).to_have_text("77")
        assert plant.writes() == [("Speed", "77.0")]

        tab_to(console.role("button", "Thing Description"))
        with console.page.expect_download() as thing:
            keyboard.press("Enter")
        assert thing.value.suggested_filename == "Speed.td.json"
        assert json.loads(thing.value.path().read_text())["title"] == "Speed"

        console.page.reload()
        expect(console.value).to_have_text("77")
        expect(console.role("treeitem", "Speed")).to_have_attribute("aria-selected", "true")
        assert console.context.storage_state() == {"cookies": [], "origins": []}
        assert not any("ssel" in own.url for own in console.requests)
        console.press("Forget token")
        expect(console.field("Management token")).to_be_visible()
        expect(console.value).to_have_count(0)


def test_every_page_fits_a_narrow_dark_window(browser, hub, plant):
    session = hub.session(plant, outbox={}, id="a-rather-long-name-for-a-session.with-no-end-in-sight")
    own = f"sessions/{session.id}"
    pages = {
        "sessions": "requests/s",
        "new": "Connect to",
        f"{own}/?at=/2/Bearing": "°C",
        f"{own}/?at=/2/Bearing.temperature": "Lowest",
        f"{own}/outbox": "On disk",
        f"{own}/settings": "Comes from",
        "certificates": "no certificate yet",
        "api": "Create a session",
    }
    with Console(browser, hub, 360, 1100, color_scheme="dark") as console:
        for number, (place, text) in enumerate(pages.items()):
            console.open(place)
            expect(console.role("main")).to_contain_text(text)
            console.picture(f"narrow-{number}")
            assert console.page.evaluate("document.documentElement.scrollWidth") == 360, place
        expect(console.page.locator("body")).to_have_css("background-color", "rgb(16, 20, 27)")


def test_a_rejected_certificate_is_trusted_and_forgotten(console, hub, tmp_path):
    identity = Identity(tmp_path, "press-7")
    with Plant(policies=["Basic256Sha256_SignAndEncrypt"], **identity.for_plant()) as plant:
        session = hub.session(plant.settings(trust="strict"), state="down")
        console.open(f"sessions/{session.id}")
        console.role("link", "Review certificates").click()
        expect(console.role("main")).to_contain_text("Rejected")
        console.picture("certificates")
        console.press("Trust")
        expect(console.question).to_contain_text(identity.thumbprint)
        console.agree("Trust")
        expect(console.page.locator(".badge")).to_have_text("Trusted")
        with console.page.expect_download() as own:
            console.press("Download certificate")
        assert own.value.path().read_bytes() == hub.get("/certificates/own").body
        console.page.go_back()
        console.select(*SPEED)
        expect(console.value).to_have_text("21.5")
        console.open("certificates")
        # It is listed as trusted, and as pinned to its server.
        console.role("button", "Forget").first.click()
        console.agree("Forget")
        expect(console.role("main")).to_contain_text("Forgotten.")
        assert identity.thumbprint not in hub.get("/certificates").body.decode()


def test_the_api_page_has_every_operation_and_schema_and_needs_no_token(browser, tmp_path):
    with Hub(tmp_path, TOKEN="key") as hub, Console(browser, hub) as console:
        api = hub.read("/openapi.json")
        console.open("api")
        console.page.get_by_text("Create a session", exact=True).click()
        console.picture("api")
        listed = {" ".join(text.split()[:2]) for text in console.page.locator("summary").all_inner_texts()}
        routes = [
            (verb, path) for path, own in api["paths"].items() for verb in own if "responses" in own[verb]
        ]
        assert len(routes) > 30 and {f"{verb.upper()} {path}" for verb, path in routes} <= listed
        assert set(api["components"]["schemas"]) <= {own.split()[0] for own in listed}
        console.press("SessionRequest")
        expect(console.page.locator("#schema-SessionRequest").get_by_text("idleTimeout")).to_be_in_viewport()
        console.picture("api-schema")
        assert "/console/overview" not in {urlsplit(own.url).path for own in console.requests}
