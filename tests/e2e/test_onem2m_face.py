"""oneM2M as a face: an OPC UA server published into the ACME CSE."""

from harness.onem2m import HUB
from harness.process import eventually

SPEED, SERIAL = f"cse-in/{HUB}/2.Speed.13", f"cse-in/{HUB}/2.Serial.13"


def labels(cse, container):
    return cse.send("GET", container)[1].get("m2m:cnt", {}).get("lbl", [])


def test_changes_become_bounded_instances_and_writes_come_back_without_an_echo(hub, plant, cse):
    plant.ask("put", "Speed", [0.0])
    for name in ("Cpanel", "Cviewer"):
        cse.register(name)
    session = hub.session(plant, cse.settings(publish=["/2/Pump"], maxInstances=3, writers=["Cpanel"]))
    assert session.url == f"{cse.root}/cse-in/{HUB}"
    eventually(lambda: all("Status:Good" in labels(cse, own) for own in (SPEED, SERIAL)))
    plant.ask("put", "Speed", [1.0, 2.0, 3.0, 4.0])
    eventually(lambda: cse.latest(SPEED, "Cviewer") == "4.0")
    assert [own["con"] for own in cse.get(f"{SPEED}?rcn=4")["m2m:cin"]] == ["2.0", "3.0", "4.0"]

    assert (
        cse.create(SPEED, "cin", origin="Cviewer", con="9")[0]
        == cse.create(SERIAL, "cin", origin="Cpanel", con="x")[0]
        == 4103
    )
    cse.add(SPEED, "7.5", origin="Cpanel", rn="set")
    eventually(lambda: "Last-Write:set:done" in labels(cse, SPEED))
    eventually(lambda: cse.get(f"{SPEED}/la")["rn"] != "set")
    cse.add(SPEED, "fast", origin="Cpanel", rn="wrong")
    eventually(lambda: "Last-Write:wrong:invalid" in labels(cse, SPEED))
    assert cse.latest(SPEED) == "7.5" and "does not fit" in session.show()["warnings"][0]
    assert plant.writes() == [("Speed", "7.5")]

    again = {"consumer": cse.settings(publish=["/2/Speed"]), "provider": plant.settings()}
    hub.post("/sessions", value=again).expect(409, "another session")
    session.end()
    assert cse.send("GET", HUB)[0] == 4004


def test_either_end_restarts_and_no_old_instance_is_written(hub, plant, cse):
    plant.ask("put", "Speed", [1.0])
    session = hub.session(plant, cse.settings(publish=["/2/Speed/13"]))
    eventually(lambda: "Status:Good" in labels(cse, SPEED))
    hub.process.child.terminate()
    hub.process.child.wait(60)
    assert "Status:BadNoCommunication" in labels(cse, SPEED)
    cse.add(SPEED, "99")
    hub.start()
    eventually(lambda: cse.latest(SPEED) == "1.0")

    cse.kill()
    eventually(lambda: "cannot be reached" in session.reach("down")["lastError"])
    cse.start()
    eventually(lambda: cse.latest(SPEED) == "1.0" and "Status:Good" in labels(cse, SPEED))
    cse.add(SPEED, "2")
    assert eventually(plant.writes) == [("Speed", "2.0")]


def test_writes_and_history_outlast_a_deleted_container_and_a_change_of_settings(hub, plant, cse):
    plant.ask("put", "Speed", [1.0])
    face = cse.settings(publish=["/2/Pump"])
    session = hub.session(plant, face)
    eventually(lambda: all("Status:Good" in labels(cse, own) for own in (SPEED, SERIAL)))
    oldest = cse.get(f"{SPEED}/ol")["ri"]
    cse.send("DELETE", SERIAL)
    eventually(lambda: cse.create(SPEED, "cin", rn="spokewise-set", con="42")[0] in (2001, 4105))
    assert eventually(plant.writes) == [("Speed", "42.0")]
    eventually(lambda: cse.latest(SERIAL) == "P-1")

    cse.make(f"cse-in/{HUB}", "cnt", rn="notes", acpi=cse.rights())
    changed = {"consumer": face | {"publish": ["/2/Speed/13"]}, "provider": plant.settings()}
    hub.put(f"/sessions/{session.id}", value=changed).expect(200)
    assert cse.get(f"{SPEED}/ol")["ri"] == oldest and "Status:BadNoCommunication" in labels(cse, SERIAL)
    session.end()
    assert cse.get(f"cse-in/{HUB}?fu=1&ty=3") == [f"cse-in/{HUB}/notes"]


def test_setting_up_is_finished_whichever_step_fails(hub, plant, cse):
    cse.register("Cpanel")
    for step in range(4, 15):
        speed, serial = (own.replace(HUB, f"Cstep{step}") for own in (SPEED, SERIAL))
        plant.ask("put", "Speed", [0.5])
        cse.fail_change(step)
        session = hub.session(
            plant, cse.settings(originator=f"Cstep{step}", publish=["/2/Speed/13", "/2/Serial/13"])
        )
        eventually(lambda: all("Status:Good" in labels(cse, own) for own in (speed, serial)))  # noqa: B023
        cse.fail_change(0)
        cse.add(speed, str(step), origin="Cpanel")
        assert eventually(plant.writes) == [("Speed", f"{step}.0")]
        session.end()
