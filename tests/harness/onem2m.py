"""Runs the ACME CSE, and talks to it as a plain client of oneM2M's HTTP binding."""

import contextlib
import http.client
import json
import ssl
import urllib.error
import urllib.request

from harness.process import PEERS, ROOT, Process, eventually, free_port

HUB = "Cipe"
TYPES = {"acp": 1, "ae": 2, "cnt": 3, "cin": 4, "grp": 9, "sub": 23}


class Cse:
    def __init__(self, folder, role="main", *, registrar=None, more="", tls=None, prefix=(), port=None):
        kind = "mn" if registrar else "in"
        self.port, self.name, self.prefix = port or free_port(), f"cse-{kind}", prefix
        self.root = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.context = tls and ssl.create_default_context(cafile=tls[0].pem)
        self.folder = folder / f"cse-{role}-{kind}"
        self.folder.mkdir()
        basic = {"cseType": kind.upper(), "cseID": f"id-{kind}", "cseName": self.name, "adminID": "CAdmin"}
        basic |= {"networkInterface": "127.0.0.1", "cseHost": "127.0.0.1", "httpPort": self.port}
        basic |= {"databaseType": "memory", "logLevel": "warn"}
        if registrar:
            basic |= {"registrarCseHost": "127.0.0.1", "registrarCsePort": registrar.port}
            basic |= {"registrarCseID": "id-in", "registrarCseName": "cse-in"}
        else:
            more += "\n[cse.registration]\nallowedCSROriginators=/id-mn"
        if tls:
            more += f"\n[http.security]\nuseTLS=true\ncaCertificateFile={tls[1].pem}\ncaPrivateKeyFile={tls[1].key_file}"
        lines = "\n".join(f"{key}={value}" for key, value in basic.items())
        (self.folder / "acme.ini").write_text(f"[basic.config]\n{lines}\n{more}\n")
        self.start()

    def start(self):
        python = ROOT / "target" / "peers" / "acme" / "bin" / "python"
        command = [
            "sh",
            "-c",
            'exec "$@" </dev/null >&2',
            "sh",
            python,
            "-P",
            PEERS / "acme.py",
            "--headless",
        ]
        self.process = Process([*self.prefix, *command], cwd=self.folder)

        def is_ready():
            assert self.process.child.poll() is None, self.process.log()
            with contextlib.suppress(OSError, ValueError, http.client.HTTPException):
                return self.send("GET", self.name)[0] == 2000

        eventually(is_ready, 90)

    def kill(self):
        self.process.kill()

    def fail_change(self, number):
        """Makes the CSE refuse one change as if it were unavailable. `number` counts changes from now."""
        self.send("GET", f"fail-change/{number}")

    def settings(self, **more):
        return {"protocol": "onem2m", "url": f"{self.root}/{self.name}", "originator": HUB} | more

    def send(self, method, address, body=None, *, origin="CAdmin", kind=None):
        """Returns the oneM2M status code and the document."""
        headers = {"X-M2M-Origin": origin, "X-M2M-RI": "1", "X-M2M-RVI": "4", "Accept": "application/json"}
        headers["Content-Type"] = f"application/json;ty={kind}" if kind else "application/json"
        request = urllib.request.Request(
            f"{self.root}/{address}", body and json.dumps(body).encode(), headers, method=method
        )
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=self.context)
        )
        try:
            response = opener.open(request, timeout=60)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            return int(response.headers.get("X-M2M-RSC", 0)), json.loads(response.read() or "{}")

    def create(self, parent, kind, *, origin="CAdmin", **attributes):
        key = kind if ":" in kind else f"m2m:{kind}"
        code, made = self.send("POST", parent, {key: attributes}, origin=origin, kind=TYPES.get(kind, 28))
        return code, made.get(key, made)

    def make(self, *arguments, **attributes):
        code, made = self.create(*arguments, **attributes)
        assert code == 2001, made
        return made

    def get(self, address):
        return next(iter(self.send("GET", address)[1].values()))

    def register(self, originator, name=None):
        return self.make(
            self.name, "ae", origin=originator, rn=name or originator, api="Ntest", rr=False, srv=["4"]
        )

    def policy(self, *rules):
        """Each rule lists originators, operations and, optionally, the type of child that they may create."""
        spelt = [
            {"acor": who, "acop": what} | ({"acod": [{"chty": child}]} if child else {})
            for who, what, *child in rules
        ]
        readable = {"acr": [{"acor": ["all"], "acop": 2}]}
        return self.make(self.name, "acp", pv={"acr": spelt}, pvs=readable)["ri"]

    def rights(self, is_writable=True):
        hub = [HUB, f"/id-in/{HUB}"]
        return [self.policy((hub, 63)) if is_writable else self.policy((hub, 34), (hub, 1, 23))]

    def device(self, name):
        """Registers an AE that the hub may use."""
        self.register(f"C{name}", name)
        assert (
            self.send("PUT", f"{self.name}/{name}", {"m2m:ae": {"acpi": self.rights()}}, origin=f"C{name}")[0]
            == 2004
        )

    def container(self, parent, name, *contents, is_writable=True, **more):
        made = self.make(parent, "cnt", rn=name, **{"acpi": self.rights(is_writable)} | more)
        for number, content in enumerate(contents, 1):
            self.add(f"{parent}/{name}", content, rn=f"CI{number}")
        return made

    def add(self, container, content, cnf="text/plain:0", **more):
        return self.make(container, "cin", con=content, cnf=cnf, **more)

    def latest(self, container, origin="CAdmin"):
        return self.send("GET", f"{container}/la", origin=origin)[1].get("m2m:cin", {}).get("con")

    def subscriptions(self):
        return self.get(f"{self.name}?fu=1&ty=23")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
