"""Stands in for Azure Digital Twins and Microsoft Entra, and is as strict as their documentation."""

import asyncio
import copy
import json
import sys
import time
import uuid
from collections import defaultdict
from datetime import UTC, datetime

from aiohttp import web

import commands

OPTIONS = json.loads(sys.argv[1])
PAGE = 2
KINDS = {"boolean": bool, "string": str, "dateTime": str, "integer": int, "long": int}
KINDS |= {"double": (int, float), "float": (int, float)}
models, twins, links, tokens, journal = {}, {}, {}, {"fixed": float("inf")}, []
quirks = {"lifetime": 3600, "throttle": 0, "stale": None, "mute": 0} | OPTIONS.get("quirks", {})
writes = defaultdict(list)


class Refusal(Exception):
    pass


def need(holds, status, code, message=""):
    if not holds:
        raise Refusal(status, code, message)


def listed(member):
    return member if isinstance(member, list) else [member]


def contents(model, kind):
    by_name = {c["name"]: c for c in listed(models[model].get("contents", [])) if kind in listed(c["@type"])}
    for base in listed(models[model].get("extends", [])):
        by_name |= contents(base, kind)
    return by_name


def fits(schema, value):
    if isinstance(schema, str):
        is_short = not isinstance(value, str) or len(value.encode()) <= 4096
        return (
            isinstance(value, KINDS.get(schema, object))
            and isinstance(value, bool) == (schema == "boolean")
            and is_short
        )
    if schema["@type"] == "Enum":
        return value in [member["enumValue"] for member in schema["enumValues"]]
    if schema["@type"] == "Array":
        return isinstance(value, list) and all(fits(schema["elementSchema"], element) for element in value)
    fields = {field["name"]: field["schema"] for field in schema.get("fields", [])}
    each = schema.get("mapValue", {}).get("schema")
    return isinstance(value, dict) and all(
        (each or key in fields) and fits(each or fields[key], item) for key, item in value.items()
    )


def validate(model, twin):
    need(model in models, 400, "ValidationFailed", "no such model")
    properties, components = contents(model, "Property"), contents(model, "Component")
    for name, component in components.items():
        need("$metadata" in twin.get(name, {}), 400, "ValidationFailed", f"component {name} is missing")
        validate(component["schema"], twin[name])
    for name, value in twin.items():
        if not name.startswith("$") and name not in components:
            need(
                name in properties and fits(properties[name]["schema"], value), 400, "ValidationFailed", name
            )


def stamped(document, status=200):
    document["$etag"] = f'W/"{uuid.uuid4()}"'
    return answer(document, status)


def answer(document, status=200):
    return web.json_response(
        document if status == 200 else None, status=status, headers={"ETag": document["$etag"]}
    )


def page(request, items):
    start = int(request.query.get("page", 0))
    more = request.url.with_query({**request.query, "page": start + PAGE}).without_query_params("api-version")
    return web.json_response(
        {"value": items[start : start + PAGE], "nextLink": str(more) if items[start + PAGE :] else None}
    )


def twin_of(request):
    need(request.match_info["id"] in twins, 404, "DigitalTwinNotFound")
    twin = twins[request.match_info["id"]]
    need(request.headers.get("If-Match", "*") in ("*", twin["$etag"]), 412, "PreconditionFailed")
    return twin


async def token(request):
    form = await request.post()
    wanted = {"grant_type": "client_credentials", "client_id": "hub", "client_secret": "s3cr&t=+"}
    if dict(form) != wanted | {"scope": "https://digitaltwins.azure.net/.default"}:
        refusal = {"error": "invalid_client", "error_description": str(dict(form)), "error_codes": [7000215]}
        return web.json_response(refusal, status=401)
    tokens[new := uuid.uuid4().hex] = time.monotonic() + quirks["lifetime"]
    return web.json_response({"token_type": "Bearer", "expires_in": quirks["lifetime"], "access_token": new})


async def all_models(request):
    if request.method == "GET":
        whole = request.query.get("includeModelDefinition", "").lower() == "true"
        return page(
            request, [{"id": key} | ({"model": model} if whole else {}) for key, model in models.items()]
        )
    new = await request.json()
    need(len(new) <= 250 and not any(model["@id"] in models for model in new), 409, "ModelAlreadyExists")
    need('"Command"' not in json.dumps(new) and "context;4" not in json.dumps(new), 400, "DTDLParserError")
    models.update({model["@id"]: model for model in new})
    return web.json_response([{"id": model["@id"]} for model in new], status=201)


def patched(twin, operations):
    twin = copy.deepcopy(twin)
    for operation in operations:
        *way, last = operation["path"].split("/")[1:]
        holder = twin
        for step in way:
            need(step in holder, 400, "JsonPatchInvalid", operation["path"])
            holder = holder[step]
        need(operation["op"] == "add" or last in holder, 400, "JsonPatchInvalid", operation["path"])
        if operation["op"] == "remove":
            del holder[last]
        else:
            holder[last] = operation["value"]
        if "$metadata" in holder:
            holder["$metadata"].setdefault(last, {})["lastUpdateTime"] = datetime.now(UTC).isoformat()
    return twin


async def one_twin(request):
    name, body = request.match_info["id"], await request.json() if request.body_exists else None
    if request.method == "PUT":
        need(name not in twins or request.headers.get("If-None-Match") != "*", 412, "PreconditionFailed")
        validate(body["$metadata"]["$model"], body)
        twins[name] = body | {"$dtId": name}
        return stamped(twins[name])
    twin = twin_of(request)
    if request.method == "PATCH":
        need(request.content_type == "application/json-patch+json", 415, "UnsupportedMediaType")
        validate(twin["$metadata"]["$model"], twin := patched(twin, body))
        twins[name] = twin
        return stamped(twin, 204)
    if request.method == "DELETE":
        need(
            not any(name in (link["$sourceId"], link["$targetId"]) for link in links.values()),
            400,
            "RelationshipsNotDeleted",
        )
        del twins[name]
        return web.Response(status=204)
    return answer(twin)


async def relationships(request):
    twin_of(request)
    return page(request, [link for key, link in links.items() if key[0] == request.match_info["id"]])


async def one_relationship(request):
    body = await request.json() if request.body_exists else None
    twin, key = twin_of(request), (request.match_info["id"], request.match_info["link"])
    if request.method == "PUT":
        need(body["$targetId"] in twins, 404, "TargetTwinNotFound")
        need(
            body["$relationshipName"] in contents(twin["$metadata"]["$model"], "Relationship"),
            400,
            "InvalidRelationship",
        )
        links[key] = body | {"$sourceId": key[0], "$relationshipId": key[1]}
        return stamped(links[key])
    need(links.pop(key, None), 404, "RelationshipNotFound")
    return web.Response(status=204)


async def telemetry(request):
    twin_of(request)
    need("Message-Id" in request.headers and isinstance(await request.json(), dict), 400, "InvalidArgument")
    return web.Response(status=204)


async def query(request):
    body = await request.json()
    text, start = (
        json.loads(body["continuationToken"]) if body.get("continuationToken") else (body["query"], 0)
    )
    seen_twins, seen_links = quirks["stale"] or (twins, links)
    head, _, prefix = text.partition(" T WHERE STARTSWITH(T.$dtId, '")
    need(head in ("SELECT * FROM DIGITALTWINS", "SELECT * FROM RELATIONSHIPS"), 400, "SqlQueryError")
    rows = [seen_twin for key, seen_twin in seen_twins.items() if key.startswith(prefix[:-2])]
    rows, size = list(seen_links.values()) if "RELATIONSHIPS" in head else rows, OPTIONS.get("rows", PAGE)
    more = json.dumps([text, start + size]) if rows[start + size :] else None
    return web.json_response({"value": rows[start : start + size], "continuationToken": more})


def admit(request):
    need(request.query.getall("api-version", []) == ["2023-10-31"], 400, "InvalidArgument", "api-version")
    need(tokens.get(request.headers.get("Authorization", "")[7:], 0) > time.monotonic(), 401, "Unauthorized")
    need((request.content_length or 0) <= 32 << 10 or request.path == "/models", 413, "RequestTooLarge")
    if request.method in ("PUT", "PATCH", "DELETE"):
        recent = writes[request.match_info["id"]]
        recent[:] = [when for when in recent if when > time.monotonic() - 1]
        quirks["throttle"] -= 1
        need(quirks["throttle"] < 0 and len(recent) < 10, 429, "TooManyRequests")
        recent.append(time.monotonic())


@web.middleware
async def guard(request, handler):
    text = await request.text()
    try:
        if handler is not token and "oauth2" not in request.path:
            admit(request)
        response = await handler(request)
    except Refusal as refusal:
        status, code, message = refusal.args
        headers = {"x-ms-error-code": code} | ({"Retry-After": "1"} if status == 429 else {})
        response = web.json_response(
            {"error": {"code": code, "message": message}}, status=status, headers=headers
        )
    entry = {
        "method": request.method,
        "path": request.path,
        "status": response.status,
        "body": text,
        "time": time.monotonic(),
    }
    journal.append(
        entry | {"agent": request.headers.get("User-Agent", ""), "message": request.headers.get("Message-Id")}
    )
    if request.method == "PATCH" and response.status == 204 and quirks["mute"]:
        quirks["mute"] -= 1
        request.transport.abort()
    return response


async def carry_out(command):
    match command:
        case ["journal"]:
            return commands.drain(journal)
        case ["quirks", changes]:
            quirks.update(changes)
        case ["lag"]:
            quirks["stale"] = copy.deepcopy((twins, links))
        case ["revoke"]:
            tokens.update({key: 0 for key in tokens if key != "fixed"})


async def main():
    models.update({model["@id"]: model for model in OPTIONS.get("models", [])})
    twins.update(
        {
            document["$dtId"]: document | {"$etag": f'W/"{uuid.uuid4()}"'}
            for document in OPTIONS.get("twins", [])
        }
    )
    app = web.Application(middlewares=[guard])
    for path, handler in (
        ("/plant/oauth2/v2.0/token", token),
        ("/models", all_models),
        ("/query", query),
        ("/digitaltwins/{id}", one_twin),
        ("/digitaltwins/{id}/relationships", relationships),
        ("/digitaltwins/{id}/relationships/{link}", one_relationship),
        ("/digitaltwins/{id}/telemetry", telemetry),
        ("/digitaltwins/{id}/components/{component}/telemetry", telemetry),
    ):
        app.router.add_route("*", path, handler)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", OPTIONS["port"]).start()
    await commands.serve(carry_out)


asyncio.run(main())
