"""The store on a real full disk, its backup beside a running hub, and damage on disk and on NATS."""

import contextlib
import json
import os
import stat
import tarfile
import threading
from itertools import count

import pytest

from harness.devices import Web
from harness.hub import Hub, run
from harness.isolation import isolated
from harness.nats import Nats
from harness.process import ROOT, eventually, free_port, output


def spec(web, **more):
    return {"consumer": {"protocol": "http"}, "provider": web.settings(), "outbox": {}} | more


def received(web):
    return [int(bytes.fromhex(own["body"])) for own in web.ask("journal") if own["method"] == "POST"]


def damage(file, old, new):
    assert old in (content := file.read_bytes())
    file.write_bytes(content.replace(old, new))


def serve(folder):
    addresses = [
        word for flag in ("--listen", "--coap-listen") for word in (flag, f"127.0.0.1:{free_port()}")
    ]
    return run("serve", "--data-dir", folder, *addresses)


def report(*arguments, **variables):
    done = run(*arguments, "--json", **variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def small_disk(folder):
    output("mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", folder)
    return folder


def fill_outbox(hub, path):
    """Returns how many writes were accepted."""
    numbers = count()
    for size in (20000, 10):
        while (answer := hub.post(path, str(number := next(numbers)).ljust(size))).status == 202:
            pass
        answer.expect(500, "disk is full")
        numbers = count(number)
    return number


@isolated
def test_an_outbox_that_has_filled_the_disk_drains_and_gives_the_room_back(tmp_path):
    folder = small_disk(tmp_path) / "hub"
    with Web() as web, Hub(folder) as hub:
        session = hub.session(web, outbox={})
        web.kill()
        accepted = fill_outbox(hub, f"/s/{session.id}/echo")
        assert accepted > 50 and hub.metric("spokewise_store_trouble") == 1
        assert "disk is full" in str(session.show()["warnings"])
        hub.restart()
        web.start()
        eventually(lambda: session.outbox()["waiting"] == 0)
        assert received(web) == list(range(accepted))
        eventually(lambda: hub.metric("spokewise_store_trouble") == 0)
        eventually(lambda: (folder / "store.redb").stat().st_blocks * 512 < 700_000)
        web.kill()
        session.post("/echo", value=1).expect(202)


@isolated
def test_a_disk_that_others_keep_full_still_expires_and_deletes(tmp_path):
    disk = small_disk(tmp_path)

    def take_all_room():
        with contextlib.suppress(OSError), (disk / "logs").open("ab", buffering=0) as logs:
            while logs.write(bytes(4096)):
                pass

    with Web() as web, Hub(disk / "hub") as hub:
        web.kill()
        for name in ("expiring", "deleted"):
            hub.put(f"/sessions/{name}", value=spec(web)).expect(201)
        for number in range(20):
            hub.post("/s/expiring/echo", value=number).expect(202)
        take_all_room()
        fill_outbox(hub, "/s/deleted/echo")
        take_all_room()
        hub.put("/sessions/expiring", value=spec(web, outbox={"maxAge": "1ms"})).expect(200)
        eventually(lambda: hub.read("/sessions/expiring/outbox")["deadLetters"] == 20)
        take_all_room()
        hub.delete("/sessions/deleted?force=true").expect(204)
        (disk / "logs").unlink()
        hub.post("/s/expiring/echo", value=1).expect(202)
        hub.restart()
        assert [own["id"] for own in hub.read("/sessions")] == ["expiring"]


def test_a_backup_beside_a_running_hub_restores_its_writes_guards_and_certificate(tmp_path, hub, web, plant):
    backup, copy, accepted, stop = tmp_path / "plant.backup", tmp_path / "copy", [], threading.Event()
    hub.session(plant)
    hub.put("/sessions/line", value=spec(web, token="t0ken")).expect(201)
    web.kill()

    def write():
        while not stop.is_set():
            hub.post("/s/line/echo?token=t0ken", value=len(accepted)).expect(202)
            accepted.append(len(accepted))

    (writer := threading.Thread(target=write)).start()
    try:
        before = eventually(lambda: len(accepted) > 20 and len(accepted))
        waiting = report("backup", backup, "--data-dir", tmp_path / "hub")["waiting"]
        assert report("check-store", "--data-dir", tmp_path / "hub")["waiting"] >= waiting >= before
        assert writer.is_alive()
    finally:
        stop.set()
        writer.join()
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    assert run("restore", backup, "--force", "--data-dir", tmp_path / "hub").returncode == 7
    hub.delete("/sessions/line?force=true").expect(204)

    assert "--hold-writes" in report("restore", backup, "--data-dir", copy)["warnings"][0]
    web.start()
    with Hub(copy) as restored:
        restored.post("/s/line/echo", value=0).expect(401)
        eventually(lambda: restored.read("/sessions/line/outbox")["waiting"] == 0)
    assert received(web) == list(range(waiting))


def test_a_restored_hub_has_the_certificate_that_devices_trust(tmp_path, hub):
    def files(folder):
        found = [file for file in (folder / "opcua").rglob("*") if file.is_file()]
        return {file.relative_to(folder): (file.stat().st_mode, file.read_bytes()) for file in found}

    hub.get("/certificates/own").expect(200)
    report("backup", tmp_path / "plant.backup", "--data-dir", tmp_path / "hub")
    report("restore", tmp_path / "plant.backup", "--data-dir", tmp_path / "copy")
    assert files(tmp_path / "copy") == files(tmp_path / "hub") != {}


def test_a_damaged_write_is_never_sent_and_the_others_wait_for_the_operator(tmp_path, web):
    with Hub(tmp_path) as hub:
        hub.put("/sessions/line", value=spec(web)).expect(201)
        web.kill()
        for value in (100100100, 200200200):
            hub.post("/s/line/echo", value=value).expect(202)
    damage(tmp_path / "store.redb", b"100100100", b"900100100")
    web.start()
    refused = serve(tmp_path)
    assert refused.returncode == 1 and "check-store --repair" in refused.stderr
    checked = run("check-store", "--data-dir", tmp_path)
    assert checked.returncode == 8 and "1 of the 2 entries of session/line/writes are whole" in checked.stdout
    assert report("check-store", "--repair", "--data-dir", tmp_path)["deadLetters"] == 1
    with Hub(tmp_path) as hub:
        assert received(web) == []
        hub.post("/sessions/line/outbox/dead/retry").expect(204)
        assert eventually(lambda: received(web)) == [200200200]


def test_the_released_store_is_checked_and_backed_up_as_it_is_and_its_damage_is_refused(tmp_path):
    with tarfile.open(ROOT / "tests" / "fixtures" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder, file = tmp_path / "hub", tmp_path / "hub" / "store.redb"
    released, found = file.read_bytes(), report("check-store", "--data-dir", folder)
    assert (found["format"], found["waiting"], found["deadLetters"]) == (1, 3, 1)
    assert report("backup", tmp_path / "old.backup", "--data-dir", folder) == found | {"format": 2}
    assert file.read_bytes() == released
    damage(file, b"t0ken", b"t1ken")
    assert "the store is damaged" in serve(folder).stderr
    os.truncate(file, 0)
    assert "its file is empty" in serve(folder).stderr


@pytest.mark.parametrize("damaged", ["guard", "write"])
def test_a_message_that_nats_leaves_out_is_missed(tmp_path, web, damaged):
    with Nats(tmp_path) as nats:
        with Hub(tmp_path / "hub", NATS=nats.url) as hub:
            hub.put("/sessions/line", value=spec(web)).expect(201)
            web.kill()
            for value in (100100100, 200200200):
                hub.post("/s/line/echo", value=value).expect(202)
            hub.put("/sessions/line", value=spec(web, token="t0ken")).expect(200)
        nats.kill()
        (block,) = (tmp_path / "nats").rglob("*.blk")
        damage(block, *{"guard": (b"t0ken", b"t1ken"), "write": (b"100100100", b"900100100")}[damaged])
        nats.start()
        web.start()
        if damaged == "guard":
            with Hub(tmp_path / "hub", NATS=nats.url) as hub:
                eventually(lambda: "lost a change of sessions" in hub.process.log())
                assert hub.get("/readyz").status == 503 and hub.get("/s/line/temp").status != 200
            assert "weaker guards" in report("check-store", "--repair", NATS=nats.url)["warnings"][0]
        with Hub(tmp_path / "hub", NATS=nats.url) as hub:
            eventually(lambda: hub.get("/readyz").status == 200)
            eventually(lambda: hub.read("/sessions/line/outbox")["waiting"] == 0)
            assert received(web) == [100100100, 200200200][damaged == "write" :]
            assert "NATS cannot read some of its messages" in hub.process.log()
