"""The stand-ins for Arrowhead's Java systems share this code. The real ones cannot run in these tests."""

import http.client
import json
import re
import ssl
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import NameOID

from harness.certificates import Identity
from harness.hub import Hub, request
from harness.process import eventually, free_port

# These ports appear in addresses, but nothing listens on them.
ALLOWED, OTHER = free_port(), free_port()


class Refused(Exception):
    def __init__(self, status, exception, message):
        super().__init__(message)
        self.status, self.exception = status, exception


def require(condition, message, status=400, exception="INVALID_PARAMETER"):
    if not condition:
        raise Refused(status, exception, message)


def only(document, *keys):
    require(isinstance(document, dict) and set(document) <= set(keys), f"{document} has keys beyond {keys}")
    return document


@dataclass
class Asked:
    headers: http.client.HTTPMessage
    query: dict
    body: object
    subject: dict
    """That of the client's certificate."""


class StandIn:
    """Serves the methods named in ROUTES. It records refusals, so a test can check that there were none."""

    ROUTES = ()

    def __init__(self, tls=None, *, is_up=True):
        self.port, self.tls, self.server = free_port(), tls, None
        self.scheme = "https" if tls else "http"
        self.url = f"{self.scheme}://127.0.0.1:{self.port}"
        self.refusals = []
        self.forget()
        if is_up:
            self.start()

    def forget(self):
        raise NotImplementedError

    def start(self):
        stand_in = self

        class Handler(BaseHTTPRequestHandler):
            def serve(self):
                status, answer = stand_in.answer(self)
                is_text = isinstance(answer, str)
                body = b"" if answer is None else (answer if is_text else json.dumps(answer)).encode()
                self.send_response(status)
                self.send_header("Content-Type", "text/plain" if is_text else "application/json")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            do_GET = do_POST = do_DELETE = serve

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        self.server.handle_error = lambda *_: None
        if self.tls:
            self.server.socket = self.tls.wrap_socket(
                self.server.socket, server_side=True, do_handshake_on_connect=False
            )
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        if self.server:
            self.server.shutdown()
            self.server.server_close()
        self.server = None

    def answer(self, handler):
        parts = urlsplit(handler.path)
        origin = f"{handler.command} {parts.path}"
        body = handler.rfile.read(length := int(handler.headers.get("Content-Length", 0)))
        if len(body) < length:
            raise ConnectionError("the hub was stopped in mid-request")
        certificate = handler.connection.getpeercert() if self.tls else {}
        subject = dict(part[0] for part in certificate.get("subject", ()))
        try:
            require(not body or handler.headers["Content-Type"] == "application/json", "not JSON", 415)
            require("|" not in handler.path, "a bar must be encoded")
            asked = Asked(handler.headers, dict(parse_qsl(parts.query)), json.loads(body or "null"), subject)
            for pattern, name in self.ROUTES:
                if found := re.fullmatch(pattern, origin):
                    return getattr(self, name)(asked, *map(unquote, found.groups()))
            raise Refused(404, "DATA_NOT_FOUND", "no such route")
        except Exception as fault:
            refused = fault if isinstance(fault, Refused) else Refused(500, "ARROWHEAD", repr(fault))
            self.refusals.append((origin, refused.status, str(refused)))
            error = {"errorMessage": str(refused), "errorCode": refused.status, "origin": origin}
            return refused.status, error | {"exceptionType": refused.exception}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


def send(method, url, value=None, *, token=None, **options):
    headers = options.pop("headers", {}) | {"Authorization": token and f"Bearer {token}"}
    return request(method, url, headers=headers, **options | ({} if value is None else {"value": value}))


def refused(answer, status, exception, cause=""):
    """Checks that the answer is an error in Arrowhead's format."""
    error = answer.json
    assert set(error) == {"errorMessage", "errorCode", "exceptionType", "origin"}, error
    assert (answer.status, error["errorCode"], error["exceptionType"]) == (status, status, exception), error
    assert cause in error["errorMessage"], error


def member(folder, arrowhead, *, hub=None, **variables):
    """Starts a hub with this `arrowhead` table and any other settings."""
    if "registry" in arrowhead:
        arrowhead = {"checkEvery": "100ms"} | arrowhead
    file = folder / f"settings-{free_port()}.json"
    file.write_text(json.dumps({"arrowhead": arrowhead} | (hub or {})))
    return Hub(folder / "hub", "--config", file, **variables)


def standing(hub, wanted=lambda now: now["registered"] and not now["problems"]):
    return eventually(lambda: wanted(now := hub.read("/arrowhead")) and now)


class Authority:
    """A local cloud's certificate authority."""

    def __init__(self, folder):
        self.folder, self.own = folder, Identity(folder, "cloud", authority=True)

    def issue(self, system, profile="sy", cloud="plant.acme"):
        name = f"{system}.{cloud}.arrowhead.eu"
        made = Identity(self.folder, f"{name}-{profile}", issuer=self.own)
        plain = x509.load_pem_x509_certificate(made.pem.read_bytes())
        parts = ((NameOID.COMMON_NAME, name), (NameOID.DN_QUALIFIER, profile))
        certificate = x509.CertificateBuilder(
            plain.issuer,
            x509.Name([x509.NameAttribute(*part) for part in parts]),
            plain.public_key(),
            plain.serial_number,
            plain.not_valid_before_utc,
            plain.not_valid_after_utc,
            list(plain.extensions),
        ).sign(self.own.key, hashes.SHA256())
        made.pem.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        return made

    def client(self, *name, **more):
        return self.own.trusted_by(self.issue(*name, **more))

    def server(self, system):
        context, identity = (
            ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.own.pem),
            self.issue(system),
        )
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.load_cert_chain(identity.pem, identity.key_file)
        return context
