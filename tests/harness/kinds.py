"""Configures a session of each kind that the hub accepts. All of them point to one loopback port."""

import base64

from harness.dtdl import dtmi, interface, setting

MAP = "name,table,address,type\nSpeed,holding,0,int16\n"


def consumers(port, pki):
    at = f"127.0.0.1:{port}"
    entra = {"tenantId": "t", "clientId": "c", "clientSecret": "s", "authorityUrl": f"http://{at}"}
    user = {"name": "ann", "password": {"$secret": "key"}, "roles": ["Fitter"]}
    return [
        {"protocol": "http"},
        {"protocol": "http", "listen": "127.0.0.1:0", "tls": False},
        {"protocol": "coap"},
        {"protocol": "coap", "listen": "127.0.0.1:0", "psk": {"a": "hex:0a1b", "b": {"$secret": "key"}}},
        {"protocol": "mqtt", "broker": f"mqtt://{at}"},
        {"protocol": "mqtt", "broker": f"mqtts://{at}", "caCertificate": pki.authority.pem.read_text()}
        | {"prefix": "a/b", "publish": ["/2/Pump"], "format": "senml+cbor", "qos": 0, "version": "3.1.1"},
        {"protocol": "opcua"},
        {"protocol": "opcua", "unsecured": False, "users": [user], "anonymous": ["Observer"]}
        | {"permissions": [{"path": "/", "roles": {"Fitter": ["read", "write"]}}]},
        {"protocol": "onem2m", "url": f"http://{at}/cse-in", "originator": "Cface", "publish": ["/"]},
        {"protocol": "dtdl", "url": f"http://{at}", "publish": ["/"], "webhookKey": "k" * 24} | entra,
    ]


def providers(port, pki):
    at = f"127.0.0.1:{port}"
    client = {"clientCertificate": pki.client.pem.read_text(), "clientKey": pki.client.key_file.read_text()}
    resource = {"path": "/t", "type": "Double", "method": "POST", "fields": {"a/b": {"unit": "Cel"}}}
    twin = {"$dtId": "oven", "$metadata": {"$model": dtmi("Oven")}, "heat": 1.5}
    tie = {"twin": "oven", "name": "heat", "session": "plc", "path": "/2/Speed"}
    row = {"name": "Speed", "table": "holding", "address": 0, "type": "int16"}
    devices = [
        {"url": f"modbus://{at}", "name": "a", "unitId": 2, "map": [row], "writeFunctions": [6, 22]},
        {"url": f"modbus://{at}", "name": "b", "mapBase64": base64.b64encode(MAP.encode()).decode()},
    ]
    return [
        {"protocol": "opcua", "url": f"opc.tcp://{at}/"},
        {"protocol": "opcua", "url": f"opc.tcp://{at}/", "path": "/2/Pump", "securityMode": "Sign"}
        | {"username": "ann", "password": {"$secret": "key"}, "trust": "strict", "silenceTimeout": "1m 30s"},
        {"protocol": "http", "url": f"http://{at}/api", "resources": [resource], "pollInterval": "250ms"},
        {"protocol": "http", "url": f"https://{at}", "headers": {"X-Key": {"$secret": "key"}}} | client,
        {"protocol": "coap", "url": f"coap://{at}", "keepAlive": "1h"},
        {"protocol": "coap", "url": f"coaps://{at}", "psk": {"hub": "key"}},
        {"protocol": "mqtt", "url": f"mqtt://{at}/site", "subscribe": ["a/#"], "version": 5, "maxTopics": 9},
        {"protocol": "onem2m", "url": f"http://{at}/cse-in", "originator": "Chub", "expose": ["ae"]},
        {"protocol": "dtdl", "models": [interface("Oven", setting("heat", "double"))], "twins": [twin]}
        | {"set": "plant", "bind": [tie], "bindTokens": {"plc": "t"}},
        {"protocol": "dtdl", "set": "plant", "feed": True},
        {"protocol": "dtdl", "url": f"http://{at}", "accessToken": "t", "prefix": "a", "language": "de"},
        {"protocol": "modbus", "url": f"modbus://{at}", "blocks": ["4:300:10"], "scanRate": "1s"},
        {"protocol": "modbus", "url": f"modbus://{at}", "map": MAP, "addressing": "zero-based"},
        {"protocol": "modbus", "devices": devices},
        {"protocol": "modbus", "discover": {"addresses": ["127.0.0.1"], "port": port}, "writeFunctions": [6]},
    ]


def configuration(port, pki):
    """Returns a configuration that needs the variable SPOKEWISE_TEST_KEY."""
    faces, devices = consumers(port, pki), providers(port, pki)
    rules = {"readOnly": True, "allow": ["/2"], "idleTimeout": "10m", "maxRate": 5}
    rules |= {"token": {"$secret": "key"}, "tokenExpires": "2100-01-01T00:00:00Z"}
    sessions = [{"consumer": face, "provider": devices[0]} for face in faces]
    sessions += [{"consumer": faces[0], "provider": device} for device in devices]
    sessions += [sessions[0] | rules, sessions[0] | {"outbox": {"maxAge": "1d"}, "fallbacks": devices[1:3]}]
    return {
        "secrets": {"key": {"env": "SPOKEWISE_TEST_KEY"}},
        "sessions": [session | {"id": f"s{index}"} for index, session in enumerate(sessions)],
    }
