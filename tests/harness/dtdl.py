"""Builds models, and runs the reference parser and the stand-in for Azure with Microsoft's client."""

import functools
import json
import sys

from azure.core.credentials import AccessToken
from azure.core.exceptions import ResourceNotFoundError
from azure.digitaltwins.core import DigitalTwinsClient

from harness.opcua import Server
from harness.process import PEERS, ROOT, Process

CORPORA = ROOT.parent / "shared" / "corpora"
SECRET = "s3cr&t=+"


def interface(name, *contents, version=3, extensions=(), **more):
    context = [
        f"dtmi:dtdl:context;{version}",
        *(f"dtmi:dtdl:extension:{extension}" for extension in extensions),
    ]
    return {"@context": context, "@id": dtmi(name), "@type": "Interface", "contents": list(contents)} | more


def dtmi(name):
    return f"dtmi:example:{name};1"


def content(kind, name, schema=None, **more):
    return {"@type": kind, "name": name} | ({"schema": schema} if schema else {}) | more


def setting(name, schema, **more):
    return content("Property", name, schema, writable=True, **more)


def record(**fields):
    return {
        "@type": "Object",
        "fields": [{"name": name, "schema": schema} for name, schema in fields.items()],
    }


def twin(name, model, **values):
    return {"$dtId": name, "$metadata": {"$model": dtmi(model)}} | values


def held(models, twins, **more):
    return {"protocol": "dtdl", "models": models, "twins": twins} | more


def corpus(name):
    return [json.loads(line) for line in (CORPORA / "dtdl" / f"{name}.jsonl").read_text().splitlines()]


class Reference(Process):
    def __init__(self, prefix=()):
        super().__init__([*prefix, "node", PEERS / "dtdl.js"])

    def parse(self, *files):
        return self.ask(*map(str, files))


class Credential:
    def get_token(self, *_, **__):
        return AccessToken("fixed", 2**31)


class Azure(Server):
    """Runs the stand-in for Azure. A method that is not defined here goes to Microsoft's client."""

    command = (sys.executable, PEERS / "twins_service.py")

    def __getattr__(self, method):
        client = DigitalTwinsClient(f"http://127.0.0.1:{self.port}", Credential(), use_env_settings=False)
        return functools.partial(getattr(client, method), enforce_https=False)

    def settings(self, **more):
        url = f"http://127.0.0.1:{self.port}"
        credentials = {"tenantId": "plant", "clientId": "hub", "clientSecret": SECRET, "authorityUrl": url}
        return {"protocol": "dtdl", "url": url, "pollInterval": "100ms"} | credentials | more

    def twin(self, name):
        try:
            return self.get_digital_twin(name)
        except ResourceNotFoundError:
            return {}

    def set(self, name, path, value):
        self.update_digital_twin(name, [{"op": "add", "path": f"/{path}", "value": value}])

    def from_hub(self, method):
        """Returns the hub's calls since the journal was last read."""
        calls = [call for call in self.ask("journal") if call["agent"].startswith("Spokewise")]
        return [call for call in calls if call["method"] == method]
