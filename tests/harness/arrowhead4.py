"""Stands in for the Service Registry and Orchestrator of Arrowhead 4.6, and runs the real Python client."""

import itertools
import re

from harness.arrowhead import StandIn, only, require
from harness.process import PEERS, ROOT, Process

NAME = r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?"
STAMPS = {"createdAt": "2026-03-01T08:00:00Z", "updatedAt": "2026-03-01T08:00:00Z"}


class Core4(StandIn):
    ROUTES = (
        ("POST /serviceregistry/register", "register"),
        ("DELETE /serviceregistry/unregister", "unregister"),
        ("POST /serviceregistry/query", "query"),
        ("POST /orchestrator/orchestration", "orchestrate"),
    )

    def forget(self):
        self.entries, self.ids = {}, itertools.count(1)

    def settings(self, **more):
        return {"version": 4, "registry": self.url} | more

    def check_sender(self, asked, system_name):
        require("Authorization" not in asked.headers, "version 4 has no identity header")
        if self.tls:
            sender = asked.subject["commonName"].split(".")[0].lower()
            require(sender == system_name, "the name is not the certificate's", 401, "AUTH")

    def register(self, asked):
        keys = ("serviceDefinition", "serviceUri", "providerSystem", "secure", "interfaces", "metadata")
        form = only(asked.body, *keys, "version", "endOfValidity")
        system = only(form["providerSystem"], "systemName", "address", "port", "authenticationInfo")
        self.check_sender(asked, system["systemName"])
        require(
            all(re.fullmatch(NAME, label) for label in (form["serviceDefinition"], system["systemName"])),
            "name",
        )
        require(isinstance(system["port"], int) and form["interfaces"], "no port or no interface")
        require(
            all(re.fullmatch(r"\w+-(IN)?SECURE-\w+", interface) for interface in form["interfaces"]),
            "interface",
        )
        require(form["secure"] in ("NOT_SECURE", "CERTIFICATE", "TOKEN"), "secure")
        require(
            (form["secure"] == "NOT_SECURE") != bool(system.get("authenticationInfo")), "authenticationInfo"
        )
        require(all(isinstance(value, str) for value in form.get("metadata", {}).values()), "metadata")
        key = (
            form["serviceDefinition"],
            system["systemName"],
            system["address"],
            system["port"],
            form["serviceUri"],
        )
        require(key not in self.entries, "the entry exists")
        number = {"id": next(self.ids)} | STAMPS
        self.entries[key] = (
            form
            | number
            | {
                "serviceDefinition": number | {"serviceDefinition": form["serviceDefinition"]},
                "provider": number | system,
                "interfaces": [number | {"interfaceName": name} for name in form["interfaces"]],
                "version": 1,
            }
        )
        del self.entries[key]["providerSystem"]
        return 201, self.entries[key]

    def unregister(self, asked):
        names = ("service_definition", "system_name", "address", "port", "service_uri")
        definition, system, address, port, uri = (only(asked.query, *names)[name] for name in names)
        self.check_sender(asked, system)
        require(self.entries.pop((definition, system, address, int(port), uri), None), "no such entry")
        return 200, None

    def find(self, definition):
        return [entry for key, entry in self.entries.copy().items() if key[0] == definition]

    def query(self, asked):
        hits = self.find(asked.body["serviceDefinitionRequirement"])
        return 200, {"serviceQueryData": hits, "unfilteredHits": len(hits)}

    def orchestrate(self, asked):
        wanted = asked.body["requestedService"]
        results = [
            {"service": hit["serviceDefinition"], "warnings": ["TTL_UNKNOWN"], "authorizationTokens": None}
            | {
                key: hit.get(key, {})
                for key in ("provider", "serviceUri", "secure", "metadata", "interfaces", "version")
            }
            for hit in self.find(wanted["serviceDefinitionRequirement"])
            if hit["interfaces"][0]["interfaceName"] in wanted["interfaceRequirements"]
        ]
        return 200, {"response": results}


class Application(Process):
    """A consumer made with the `arrowhead-client` package."""

    def __init__(self, core, *files):
        python = ROOT / "target" / "peers" / "arrowhead" / "bin" / "python"
        super().__init__([python, PEERS / "arrowhead_consumer.py", core.port, *files])
