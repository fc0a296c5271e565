"""The face's labels, while its own instances reach the same container."""

from contextlib import ExitStack

from conformance import faces, providers
from harness.process import eventually


def test_the_outcome_of_a_write_is_not_undone_by_the_change_that_it_causes(hub, tmp_path, monkeypatch):
    monkeypatch.setenv("ACME_OVERLAPS", "1")
    with ExitStack() as stack:
        device = providers.Coap(tmp_path)
        stack.callback(device.kill)
        consumer = faces.OneM2m(hub, device, stack, tmp_path)
        latest = consumer.address("number") + "/la"

        def newest():
            return consumer.cse.send("GET", latest, origin="Cphone")[1].get("m2m:cin", {}).get("rn", "")

        for value in range(100, 130):
            assert consumer.write(value + 0.5) == "done"
            assert device.get() == value + 0.5
            # The next write waits for the hub's own instance, which ACME could not take beside it.
            eventually(lambda: newest().startswith("spokewise-"))
