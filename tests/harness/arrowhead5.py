"""Stands in for the core of Arrowhead 5, and for a data model translator."""

import base64
import json
import os
import re
import uuid
from datetime import UTC, datetime, timedelta

from cryptography.hazmat.primitives import padding
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from harness.arrowhead import StandIn, only, require, send
from harness.process import ROOT

MANAGER, SERVICE, PASSWORD = "TranslationManager", "interfaceBridgeManagement", "hunter2-for-arrowhead"
KEBAB = r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?"
SEALED = "BASE64_SELF_CONTAINED_TOKEN_AUTH"
POLICIES = ("NONE", "CERT_AUTH", SEALED, "TIME_LIMITED_TOKEN_AUTH", "USAGE_LIMITED_TOKEN_AUTH")
VALIDATORS = {
    "NOT_EMPTY_ADDRESS_LIST": lambda addresses: isinstance(addresses, list) and addresses,
    "PORT": lambda port: isinstance(port, int) and 0 < port < 65536,
    "NOT_EMPTY_STRING_SET": lambda strings: isinstance(strings, list) and strings,
    "HTTP_OPERATIONS": lambda operations: all(
        re.fullmatch(KEBAB, name)
        and route["method"] in ("GET", "POST", "PUT", "PATCH", "DELETE")
        and route["path"]
        for name, route in operations.items()
    ),
    None: lambda _: True,
}
WHERE = {"accessAddresses": (True, "NOT_EMPTY_ADDRESS_LIST"), "accessPort": (True, "PORT")}
HTTP = WHERE | {"basePath": (True, None), "operations": (False, "HTTP_OPERATIONS")}
MQTT = WHERE | {"baseTopic": (True, None), "operations": (True, "NOT_EMPTY_STRING_SET")}
SHIPPED = {
    "generic_http": ("http", HTTP),
    "generic_https": ("https", HTTP),
    "generic_mqtt": ("tcp", MQTT),
    "generic_mqtts": ("ssl", MQTT),
}
PROTOCOLS = {name: shipped[0] for name, shipped in SHIPPED.items()} | {
    "generic_coap": "coap",
    "generic_coaps": "coaps",
    "generic_opcua": "opc.tcp",
}


def interface(template, port, policy="NONE", **properties):
    properties |= {"accessAddresses": ["127.0.0.1"], "accessPort": port}
    return {
        "templateName": template,
        "protocol": PROTOCOLS[template],
        "policy": policy,
        "properties": properties,
    }


def locate(described, operation):
    """Returns the method and URL of an operation."""
    properties = described["properties"]
    route = properties["operations"][operation]
    origin = f"{described['protocol']}://{properties['accessAddresses'][0]}:{properties['accessPort']}"
    return route["method"], origin + properties["basePath"] + route["path"]


class Core5(StandIn):
    """Acts as ServiceRegistry, Authentication, ConsumerAuthorization, orchestration and
    TranslationManager."""

    ROUTES = (
        ("POST /authentication/identity/(login|logout)", "log_in"),
        ("POST /serviceregistry/system-discovery/register", "register_system"),
        ("DELETE /serviceregistry/system-discovery/revoke", "revoke_system"),
        ("POST /serviceregistry/service-discovery/register", "register"),
        ("DELETE /serviceregistry/service-discovery/revoke/([^/]+)", "revoke"),
        ("POST /serviceregistry/service-discovery/lookup", "look_up"),
        ("POST /consumerauthorization/authorization/grant", "grant"),
        ("POST /consumerauthorization/authorization-token/encryption-key", "take_key"),
        ("GET /consumerauthorization/authorization-token/token/verify/([^/]+)", "verify"),
        ("POST /translation/event/report", "report"),
    )

    def __init__(self, identity="declared", *, tls=None, as_manager=None, authorizes=True, is_up=True):
        self.identity, self.as_manager, self.authorizes = identity, as_manager, authorizes
        super().__init__(tls, is_up=is_up)

    def forget(self):
        self.templates, self.systems, self.instances, self.logins = dict(SHIPPED), {}, {}, {}
        self.granted, self.keys, self.opaque, self.bridges = set(), {}, {}, {}
        offered = [(MANAGER, "translationReport", "/translation/event")] + self.authorizes * [
            ("ConsumerAuthorization", "authorization", "/consumerauthorization/authorization"),
            ("ConsumerAuthorization", "authorizationToken", "/consumerauthorization/authorization-token"),
        ]
        for system, service, base in offered:
            service_interface = interface(f"generic_{self.scheme}", self.port, basePath=base)
            if service == "authorizationToken":
                service_interface["properties"]["operations"] = {
                    "verify": {"method": "GET", "path": "/token/verify/{token}"}
                }
            self.add(system, service, service_interface, unrestrictedDiscovery=True)

    def settings(self, **more):
        login = {"authentication": self.url, "password": PASSWORD} if self.identity == "outsourced" else {}
        return {"registry": self.url, "identity": self.identity} | login | more

    def add_shipped_templates(self):
        """Registers the interface templates in deploy/, as an operator would."""
        document = json.loads((ROOT / "deploy" / "arrowhead" / "interface-templates.json").read_text())
        for template in only(document, "interfaceTemplates")["interfaceTemplates"]:
            only(template, "name", "protocol", "propertyRequirements")
            needs = [
                only(need, "name", "mandatory", "validator") for need in template["propertyRequirements"]
            ]
            rules = {need["name"]: (need["mandatory"], need.get("validator")) for need in needs}
            self.templates[template["name"]] = (template["protocol"], rules)

    def add(self, system, service, *interfaces, version="1.0.0", **metadata):
        require(re.fullmatch(r"[a-z][A-Za-z0-9]{0,62}", service), "the service's name")
        require(re.fullmatch(r"\d+\.\d+\.\d+", version) and interfaces, "no version or no interface")
        for offered in interfaces:
            require(offered["policy"] in POLICIES, "this policy cannot be registered")
            self.check(offered)
        instance = {
            "instanceId": f"{system}|{service}|{version}",
            "provider": {"name": system},
            "version": version,
        }
        instance |= {
            "serviceDefinition": {"name": service},
            "metadata": metadata,
            "interfaces": list(interfaces),
        }
        self.instances[instance["instanceId"]] = instance
        return instance

    def check(self, described):
        only(described, "templateName", "protocol", "policy", "properties")
        require(described["templateName"] in self.templates, f"unknown template {described['templateName']}")
        protocol, rules = self.templates[described["templateName"]]
        require(described["protocol"] == protocol, "the protocol is not the template's")
        for name, (is_mandatory, validator) in rules.items():
            given = described["properties"].get(name)
            require(not is_mandatory if given is None else VALIDATORS[validator](given), f"bad {name}")

    def of(self, service):
        return [
            instance
            for instance in self.instances.copy().values()
            if instance["serviceDefinition"]["name"] == service
        ]

    def sender(self, asked):
        header = asked.headers.get("Authorization", "")
        if self.identity == "certificate":
            require(not header and asked.subject.get("dnQualifier") == "sy", "not a system", 403, "FORBIDDEN")
            return "".join(
                word[0].upper() + word[1:] for word in asked.subject["commonName"].split(".")[0].split("-")
            )
        found = re.fullmatch(r"Bearer SYSTEM//([A-Z][A-Za-z0-9]*)", header)
        name = found and found[1] if self.identity == "declared" else self.logins.get(header)
        require(name, "no valid identity", 401, "AUTH")
        return name

    def log_in(self, asked, operation):
        name = only(asked.body, "systemName", "credentials")["systemName"]
        require(asked.body["credentials"] == {"password": PASSWORD}, "wrong credentials", 401, "AUTH")
        token = str(uuid.uuid4())
        self.logins = {f"Bearer IDENTITY-TOKEN//{token}": name} if operation == "login" else {}
        return 200, {"token": token, "expirationTime": "2999-01-01T00:00:00Z"} if self.logins else None

    def register_system(self, asked):
        name, form = self.sender(asked), only(asked.body, "addresses", "version", "metadata", "deviceName")
        require(
            form["addresses"] and all(isinstance(address, str) for address in form["addresses"]), "addresses"
        )
        is_new = name not in self.systems
        require(self.systems.setdefault(name, form) == form, "the system exists with other details")
        return 201 if is_new else 200, {"name": name}

    def revoke_system(self, asked):
        name = self.sender(asked)
        self.instances = {
            key: instance for key, instance in self.instances.items() if instance["provider"]["name"] != name
        }
        return 200 if self.systems.pop(name, None) else 204, None

    def register(self, asked):
        name = self.sender(asked)
        form = only(asked.body, "serviceDefinitionName", "version", "expiresAt", "metadata", "interfaces")
        require(name in self.systems, "the system is not registered")
        service, metadata = form["serviceDefinitionName"], form.get("metadata", {})
        return 201, self.add(name, service, *form["interfaces"], version=form["version"], **metadata)

    def revoke(self, asked, instance):
        require(instance.startswith(f"{self.sender(asked)}|"), "another's service", 403, "FORBIDDEN")
        return 200 if self.instances.pop(instance, None) else 204, None

    def look_up(self, asked):
        self.sender(asked)
        form = only(asked.body, "serviceDefinitionNames", "providerNames")
        entries = [
            instance
            for service in form["serviceDefinitionNames"]
            for instance in self.of(service)
            if instance["metadata"].get("unrestrictedDiscovery")
            and instance["provider"]["name"] in form.get("providerNames", [instance["provider"]["name"]])
        ]
        return 200, {"entries": entries, "count": len(entries)}

    def grant(self, asked):
        rule = {"cloud": "LOCAL", "targetType": "SERVICE_DEF", "target": SERVICE}
        require(
            asked.body == rule | {"defaultPolicy": {"policyType": "WHITELIST", "policyList": [MANAGER]}},
            "rule",
        )
        self.granted.add(self.sender(asked))
        return 201, {}

    def take_key(self, asked):
        key = only(asked.body, "key", "algorithm")["key"].encode()
        require(len(key) in (16, 24, 32) and asked.body["algorithm"] == "AES/CBC/PKCS5Padding", "key")
        self.keys[self.sender(asked)] = (key, vector := os.urandom(16))
        return 201, base64.b64encode(vector).decode()

    def verify(self, asked, token):
        self.sender(asked)
        return 200, self.opaque.get(token, {"verified": False})

    def report(self, asked):
        form = only(asked.body, "bridgeId", "timestamp", "state", "errorMessage")
        require(datetime.fromisoformat(form["timestamp"]).utcoffset() == timedelta(0), "timestamp")
        require(form["state"] in ("USED", "INTERNAL_CLOSED", "INTERNAL_ERROR", "EXTERNAL_ERROR"), "state")
        bridge = self.bridges.get(form["bridgeId"])
        require(bridge and bridge.state in ("INITIALIZED", "USED"), f"{form['bridgeId']} is not active")
        require(self.sender(asked) == bridge.translator["provider"]["name"], "another's", 403, "FORBIDDEN")
        bridge.state = form["state"]
        return 200, None

    def token(self, policy=SEALED, *, key_of="Spokewise", hours=24, **changes):
        """Returns the token that ConsumerAuthorization gives the manager. `changes` overrides its fields."""
        fields = {"consumerCloud": "LOCAL", "consumer": MANAGER, "provider": "Spokewise", "target": SERVICE}
        fields = fields | {"scope": "", "targetType": "SERVICE_DEF"} | changes
        if policy in ("NONE", "CERT_AUTH"):
            return None
        if policy != SEALED:
            self.opaque[token := base64.urlsafe_b64encode(os.urandom(32)).decode()] = fields | {
                "verified": hours > 0
            }
            return token
        expiry = (datetime.now(UTC) + timedelta(hours=hours)).strftime("%Y-%m-%dT%H:%M:%S.%f123Z")
        token = base64.urlsafe_b64encode("|".join([*fields.values(), expiry]).encode())
        if key_of not in self.keys:
            return token.decode()
        key, vector = self.keys[key_of]
        padder, encryptor = (
            padding.PKCS7(128).padder(),
            Cipher(algorithms.AES(key), modes.CBC(vector)).encryptor(),
        )
        return base64.b64encode(encryptor.update(padder.update(token) + padder.finalize())).decode()

    def pull(self, service, operation, template, *, provider_token=None, **models):
        """Orchestrates with ALLOW_TRANSLATION, for a request that no provider fits without translation."""
        targets = [
            {key: instance[key] for key in ("instanceId", "interfaces")} for instance in self.of(service)
        ]
        offered = {
            target_interface["templateName"]
            for target in targets
            for target_interface in target["interfaces"]
        }
        assert template not in offered or models, "no translation is needed"
        for translator in self.of(SERVICE):
            ends, management = translator["metadata"]["interfaceBridge"], translator["interfaces"][0]
            assert isinstance(ends["to"], str) and management["templateName"] == f"generic_{self.scheme}"
            if template not in ends["from"] or ends["to"] not in offered:
                continue
            assert not self.authorizes or translator["provider"]["name"] in self.granted
            bridge = Bridge(self, translator, operation)
            kept = bridge.manage("check-targets", {"targetOperation": operation, "targets": targets}).json[
                "targets"
            ]
            if kept:
                assert {each["templateName"] for target in kept for each in target["interfaces"]} == {
                    ends["to"]
                }
                return bridge.initialize(template, kept[0]["interfaces"][0], provider_token, models)
        return None


class Bridge:
    """Holds the manager's record of a bridge, and lets a consumer use the bridge."""

    def __init__(self, core, translator, operation):
        self.core, self.translator, self.operation = core, translator, operation
        self.id, self.state = str(uuid.uuid4()), "DISCOVERED"
        self.token = core.token(translator["interfaces"][0]["policy"])
        core.bridges[self.id] = self

    def manage(self, operation, value=None, rest=""):
        method, url = locate(self.translator["interfaces"][0], operation)
        answer = send(method, url + rest, value, token=self.token, tls=self.core.as_manager)
        assert answer.status in (200, 204), answer.body
        return answer

    def initialize(self, template, target, provider_token, models):
        def translator(direction):
            if direction not in models:
                return None
            pair = (models[direction], target["properties"]["dataModels"][self.operation][direction])
            pair = pair if direction == "input" else pair[::-1]
            (model_translator,) = [
                instance
                for instance in self.core.of("dataModelTranslation")
                if [*pair] in instance["metadata"]["dataModelIds"]
            ]
            where = {
                "interfaceProperties": model_translator["interfaces"][0]["properties"],
                "configurationSettings": {},
            }
            return {"fromModelId": pair[0], "toModelId": pair[1]} | where

        order = {
            "bridgeId": self.id,
            "operation": self.operation,
            "inputInterface": template,
            "targetInterface": target["templateName"],
            "targetInterfaceProperties": target["properties"],
            "inputDataModelRequirement": models.get("input"),
            "inputDataModelTranslator": translator("input"),
            "resultDataModelRequirement": models.get("output"),
            "resultDataModelTranslator": translator("output"),
            "authorizationToken": provider_token,
            "interfaceTranslatorSettings": None,
        }
        self.state = "INITIALIZED"
        self.interface = self.manage("initialize-bridge", order).json
        assert (self.interface["templateName"], self.interface["policy"]) == (
            template,
            "TRANSLATION_BRIDGE_TOKEN_AUTH",
        )
        self.core.check(self.interface)
        return self

    def abort(self):
        status = self.manage("abort-bridge", rest=f"/{self.id}").status
        self.state = "ABORTED"
        return status

    @property
    def url(self):
        method, url = locate(self.interface, self.operation)
        assert method == "POST"
        return url

    @property
    def topic(self):
        assert self.interface["properties"]["operations"] == [self.operation]
        return self.interface["properties"]["baseTopic"] + self.operation

    def call(self, value=None, **options):
        return send("POST", self.url, value, **{"token": self.id} | options)


class Thermometry(StandIn):
    """A data model translator between `{"fahrenheit": x}` and a bare number in Celsius."""

    ROUTES = (
        ("POST /models/begin", "begin"),
        ("GET /models/get-translation-result", "result"),
        ("DELETE /models/abort-translation", "abort"),
    )

    def forget(self):
        self.tasks, self.aborted, self.stalls = {}, [], False

    def join(self, core):
        operations = {"init-translation": {"method": "POST", "path": "/begin"}}
        offered = interface(f"generic_{self.scheme}", self.port, basePath="/models", operations=operations)
        pairs = [["fahrenheit", "celsius"], ["celsius", "fahrenheit"]]
        core.add("Thermometry", "dataModelTranslation", offered, dataModelIds=pairs)

    def begin(self, asked):
        form = only(asked.body, "inputModelId", "outputModelId", "payload", "settings")
        require("Authorization" not in asked.headers, "no identity is for a provider")
        try:
            given = json.loads(base64.b64decode(form["payload"], validate=True))
            is_to_celsius = form["outputModelId"] == "celsius"
            result = (
                (given["fahrenheit"] - 32) * 5 / 9 if is_to_celsius else {"fahrenheit": given * 9 / 5 + 32}
            )
            last = {"status": "DONE", "result": base64.b64encode(json.dumps(result).encode()).decode()}
        except (KeyError, TypeError):
            last = {"status": "ERROR", "result": "not a temperature"}
        self.tasks[task := f"a&b {uuid.uuid4()}"] = [{"status": "PENDING"}, {"status": "IN_PROGRESS"}, last]
        return 200, task

    def result(self, asked):
        steps = self.tasks[asked.query["taskId"]]
        return 200, (steps[0] if self.stalls else steps.pop(0)) | {"mimeType": "application/json"}

    def abort(self, asked):
        self.aborted.append(self.tasks.pop(asked.query["taskId"]))
        return 200, None
