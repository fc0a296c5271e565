"""Makes each request of schemathesis harmless, steers most to things that exist, and records the answers."""

import json
import os
import urllib.error
import urllib.request
from pathlib import Path

import schemathesis

import fence

STAGE = json.loads(os.environ["STAGE"])
AUTHORITY = Path(__file__).parents[2] / "src" / "routes" / "example-authority.pem"
READABLE = ["2/Speed/13", "", "2/Pump", "2/Tune", "2/Int64s/13", "2/Pump/$td", "2/Speed/13/$plain", "$batch"]
CHANGEABLE = [
    "2/String/13",
    "2/Any/13",
    "2/Doubles/13",
    "2/Bearing",
    "2/String/13/$plain",
    "2/Tune/$call",
    "$batch",
]
# Schemathesis is unlikely to generate a body or a query that makes sense as a whole, so these are given.
SENSIBLE = {
    "createSession": {"body": STAGE["session"]},
    "putSession": {"body": STAGE["session"]},
    "createTranslatorHub": {"body": STAGE["translator"] | {"in": {"protocol": "WS"}}},
    "checkTargets": {
        "body": {"targetOperation": "speed", "targets": [{"instanceId": "a", "interfaces": []}]}
    },
    "initializeBridge": {"body": STAGE["doomedBridge"]},
    "cancelWaitingWrites": {"query": {"through": 0}},
    "addAuthorities": {"body": AUTHORITY.read_text(), "mediaType": "text/plain"},
    "findOpcUaServers": {"query": {"url": STAGE["session"]["provider"]["url"]}},
} | {
    operation: {"body": "text"}
    for operation in ("update", "create", "patch", "updateNode", "createNode", "patchNode")
}
met = set()


def set_up(method, path, body):
    asked = urllib.request.Request(STAGE["hub"] + path, json.dumps(body).encode(), method=method)
    try:
        urllib.request.urlopen(asked, timeout=60).close()
    except urllib.error.HTTPError as refusal:
        assert refusal.code == 409, refusal.read()


def steer(case, is_first):
    """Points the request at things that exist. Anything that it will delete is created first."""
    given, route, deletes = case.path_parameters, case.operation.path, case.method == "DELETE"
    if route == "/sessions/{id}":
        set_up("PUT", "/sessions/doomed", STAGE["session"])
        given["id"] = "doomed"
        if isinstance(case.body, dict):
            case.body.pop("id", None)
    elif route == "/translator/{id}":
        set_up("POST", "/translator", STAGE["translator"])
        given["id"] = STAGE["translatorId"]
    elif "{bridgeId}" in route:
        set_up("POST", f"{STAGE['bridges']}/initialize-bridge", STAGE["doomedBridge"])
        given["bridgeId"] = STAGE["doomedBridge"]["bridgeId"]
    elif "{endpointId}" in route:
        given["endpointId"] = STAGE["endpointId"]
        case.headers["Authorization"] = f"Bearer {STAGE['bridgeId']}"
    elif "{thumbprint}" in route:
        given["thumbprint"] = STAGE["thumbprints"][deletes]
    elif is_first and case.method == "PATCH":
        # OPC UA has no such operation. The HTTP device gets no generated input, since its own faults would
        # pass through the hub.
        given.update(id="web", path="temp")
        return
    elif "{id}" in route:
        given["id"] = (
            "stored" if "outbox" in route else "twins" if route.endswith(("nodeset", "dtdl")) else "plant"
        )
    if "{path}" in route and deletes:
        set_up("PUT", "/s/plant/2/Doomed", {"node": {"parent": "/2/Many", "nodeclass": 1}})
        given["path"] = "2/Doomed"
    elif "{path}" in route:
        nodes = READABLE if case.method == "GET" else CHANGEABLE
        given["path"] = nodes[0] if is_first else fence.pick(dict(given), [*nodes, given.get("path")])
        case.query = fence.pick((case.query, given), [case.query, {}])


@schemathesis.hook
def before_call(_context, case, _options):
    """Starts each operation with a sensible request, so that it succeeds at least once with any seed."""
    # The choice is made before the fence adds this run's port, so a seed always gives the same requests.
    body = case.body if isinstance(case.body, dict | list | str) else None
    is_steered = fence.pick((case.path_parameters, case.query, body), [True, True, False])
    case.body, case.query = fence.body(case.body, STAGE["port"]), fence.query(case.query, STAGE["port"])
    name = (case.method, case.operation.path)
    is_first = name not in met and case.method == case.operation.method.upper()
    if is_first:
        met.add(name)
        sensible = SENSIBLE.get(case.operation.definition.raw["operationId"], {})
        case.query, case.headers = dict(sensible.get("query", {})), {}
        if "body" in sensible:
            case.body, case.media_type = sensible["body"], sensible.get("mediaType", "application/json")
    if is_first or is_steered:
        steer(case, is_first)
    elif case.path_parameters.get("id") in STAGE["kept"]:
        case.path_parameters["id"] = "doomed"


@schemathesis.hook
def after_call(_context, case, response):
    with open(STAGE["journal"], "a") as journal:
        print(json.dumps([case.method, case.operation.path, response.status_code]), file=journal)
