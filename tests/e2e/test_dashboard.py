"""The Grafana dashboard's queries, asked of a real Prometheus that scrapes a hub."""

import json
import re
import socket
from urllib.parse import urlencode

from harness.hub import Client, Hub
from harness.mqtt import Broker
from harness.process import ROOT, Process, eventually, free_port

MONITORING = ROOT / "deploy" / "monitoring"
DASHBOARD = json.loads((MONITORING / "grafana-dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]


def give_every_metric_a_sample(hub, web, broker):
    nobody = f"127.0.0.1:{free_port()}"
    hub.session(web).post("/hang-up", value=1).expect(504)
    away = hub.session({"protocol": "http", "url": f"http://{nobody}"}, state="down", outbox={"maxAge": "1s"})
    away.post("/temp", value=1).expect(202)
    hub.session({"protocol": "onem2m", "url": f"http://{nobody}/cse", "originator": "Chub"}, state="down")
    web.ask("put", "temp", "too long for the broker " * 100)
    hub.session(web, broker.face(publish=["/temp"]))
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(b"\x40", ("127.0.0.1", hub.coap_port))


def test_every_query_finds_its_metrics_and_labels(tmp_path, web):
    with Hub(tmp_path / "hub", command="demo", TOKEN="secret") as hub:
        (tmp_path / "token").write_text("secret\n")
        # A scrape may take no longer than this, and one that fails hides every series until the next.
        settings = (MONITORING / "prometheus.yml").read_text().replace("15s", "1s")
        settings = settings.replace("127.0.0.1:8462", hub.url.removeprefix("http://"))
        (tmp_path / "prometheus.yml").write_text(re.sub(r"/etc/\S+", str(tmp_path / "token"), settings))
        address = f"127.0.0.1:{free_port()}"
        flags = [
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={address}",
        ]
        with (
            Broker(tmp_path, "max_packet_size 1000") as broker,
            Process(["prometheus", *flags], cwd=tmp_path) as prometheus,
        ):
            give_every_metric_a_sample(hub, web, broker)
            eventually(lambda: "Server is ready" in prometheus.log())
            chosen = {"__rate_interval": "1m"}

            def series(query):
                query = re.sub(r"\$(\w+)", lambda own: chosen[own[1]], query)
                answer = Client(f"http://{address}").read(f"/api/v1/query?{urlencode({'query': query})}")
                return [own["metric"] for own in answer["data"]["result"]]

            for variable in DASHBOARD["templating"]["list"][1:]:
                query, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
                chosen[variable["name"]] = eventually(lambda query=query: series(query), 60)[0][label]
            for target in TARGETS:
                query = target["expr"]
                print(query)  # Shown if it never finds anything.
                found = eventually(lambda query=query: series(query))
                assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) == set(found[0]) - (
                    set() if "(" in query else {"__name__", "job"}
                ), query
                # A label that does not exist would pass a negative match, and a grouping, unnoticed.
                (selector,) = re.findall(r"\w+{.*}", query)
                named = re.findall(r"(\w+)[=!]", selector) + re.findall(r"(\w+)(?=(?:, \w+)*\) \()", query)
                assert set(named) <= set(eventually(lambda own=selector: series(own))[0]), query

        exported = set(re.findall(r"^# TYPE (\w+)", hub.get("/metrics").body.decode(), re.MULTILINE))
        shown = {
            name
            for target in TARGETS
            for name in re.findall(r"(spokewise_\w+?)(?:_bucket)?{", target["expr"])
        }
        assert shown == exported
