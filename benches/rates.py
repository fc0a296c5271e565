"""Compares request rates of the hub, Node-RED and a native client. Every request reaches the server."""

from pathlib import Path

from harness.hub import Hub
from harness.opcua import Plant, Server
from measure import MEASURED, PEERS, Figure, peak_megabytes
from rig import CALLERS, FastServer, Race, load, pid_of, senml
from rival import NodeRed

NODES = 1000


def slow_server() -> Server:
    return Plant(prefix=PEERS, plain=True, many=NODES)


def race_reads(scratch: Path, server: Server, callers: int) -> tuple[Race, list[Figure]]:
    with (
        server,
        Hub(scratch, prefix=MEASURED) as hub,
        NodeRed(scratch, "reads", OPCUA_URL=server.url) as rival,
    ):
        url = hub.session(server).url
        rival.wait_until_it_answers("get", rival.url)
        race = Race(
            {
                "Node-RED": lambda: load("get", rival.url, callers=callers, gateway=rival, server=server),
                "Spokewise": lambda: load("get", url, callers=callers, gateway=hub, server=server),
                "Native client": lambda: load("native", server.url, callers=callers, server=server),
            }
        )
        return race, [*race.figures(), Figure("Spokewise, peak MB", peak_megabytes(pid_of(hub)))]


def fast_reads(scratch: Path) -> list[Figure]:
    race, figures = race_reads(scratch, FastServer(many=NODES), CALLERS)
    return [*figures, Figure("Times Node-RED", race.ratio("Spokewise", "Node-RED"), at_least=20)]


def slow_reads(scratch: Path) -> list[Figure]:
    race, figures = race_reads(scratch, slow_server(), CALLERS)
    return [
        *figures,
        Figure("Times Node-RED", race.ratio("Spokewise", "Node-RED"), at_least=7),
        Figure("Times the native client", race.ratio("Spokewise", "Native client"), at_least=4),
    ]


def latency(scratch: Path, server: Server) -> list[Figure]:
    race, figures = race_reads(scratch, server, 1)
    times = race.ratio("Spokewise", "Native client", lambda run: run.p50)
    return [*figures, Figure("Median, times the native client's", times, at_most=2)]


def fast_latency(scratch: Path) -> list[Figure]:
    return latency(scratch, FastServer(many=NODES))


def slow_latency(scratch: Path) -> list[Figure]:
    return latency(scratch, slow_server())


def sensors(scratch: Path) -> list[Figure]:
    with (
        FastServer(sensors=CALLERS) as server,
        Hub(scratch, prefix=MEASURED) as hub,
        NodeRed(scratch, "writes", OPCUA_URL=server.url) as rival,
    ):
        url = hub.session(server, "coap").url
        rival.wait_until_it_answers("senml", f"{rival.coap_url}/2/Sensors")
        race = Race(
            {
                "Node-RED": lambda: senml(rival.coap_url, server, rival),
                "Spokewise": lambda: senml(url, server, hub),
            }
        )
    return [*race.figures(), Figure("Times Node-RED", race.ratio("Spokewise", "Node-RED"), at_least=15)]


def sign_and_encrypt(scratch: Path) -> list[Figure]:
    with FastServer(many=NODES, secure=True) as server, Hub(scratch, prefix=MEASURED) as hub:
        plain, secured = (
            hub.session(server.settings(securityMode=mode)) for mode in ("None", "SignAndEncrypt")
        )
        assert "SignAndEncrypt" in secured.show()["security"]
        race = Race(
            {
                "Plain": lambda: load("get", plain.url, gateway=hub),
                "Secured": lambda: load("get", secured.url, gateway=hub),
                "Plain, one caller": lambda: load("get", plain.url, callers=1, seconds=1, gateway=hub),
                "Secured, one caller": lambda: load("get", secured.url, callers=1, seconds=1, gateway=hub),
            }
        )
    return [*race.figures(), Figure("Share of the plain rate", race.ratio("Secured", "Plain"))]


def dtls(scratch: Path) -> list[Figure]:
    key = "sixteen-byte-key"
    with FastServer(sensors=CALLERS) as server, Hub(scratch, prefix=MEASURED) as hub:
        plain = hub.session(server, "coap").url
        secured = hub.session(server, {"protocol": "coap", "psk": {"sensor": key}}).url
        race = Race(
            {
                "Plain": lambda: senml(plain, server, hub),
                "Secured": lambda: senml(secured, server, hub, f"--psk={key}"),
            }
        )
    return [*race.figures(), Figure("Share of the plain rate", race.ratio("Secured", "Plain"))]
