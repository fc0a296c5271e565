"""An asyncua server that stands for a PLC. It keeps a journal of calls and can take on a PLC's quirks.

It is given its options as JSON, prints "ready", and then answers commands, one JSON line each.
"""

import asyncio
import dataclasses
import gzip
import json
import logging
import sys
from datetime import timedelta
from pathlib import Path

from asyncua import Server, ua
from asyncua.common.connection import SecureConnection
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_session import InternalSession
from asyncua.server.uaprocessor import UaProcessor
from cryptography.hazmat.primitives.serialization import Encoding

import plant_habits
import plant_model

OPTIONS = json.loads(sys.argv[1])
journal = []
quirks = {}


def refuse(name):
    raise ServiceError(getattr(ua.StatusCodes, name))


def ours(items):
    return [item for item in items if item.NodeId.NamespaceIndex != 0]


def check_size(items):
    if len(items) > OPTIONS.get("limit", len(items)):
        journal.append({"service": "TooMany"})
        refuse("BadTooManyOperations")


def instrument():
    read, write, create = InternalSession.read, InternalSession.write, InternalSession.create_session
    monitor, browse, opened = (
        InternalSession.create_monitored_items,
        InternalSession.browse,
        UaProcessor.open_secure_channel,
    )
    publish = UaProcessor.forward_publish_response
    close, issue = InternalSession.close_session, SecureConnection.open

    async def journalled_read(self, params):
        check_size(params.NodesToRead if self.external else [])
        values = await read(self, params)
        nodes = [item.NodeId.Identifier for item in ours(params.NodesToRead) if item.AttributeId == 13]
        if self.external and nodes:
            journal.append({"service": "Read", "nodes": nodes})
            # The values are read before the delay, so that a late answer is also stale.
            await asyncio.sleep(quirks.get("readDelay", 0))
        return values

    async def journalled_write(self, params):
        if not self.external:
            return await write(self, params)
        items = params.NodesToWrite
        check_size(items)
        entry = [[item.NodeId.Identifier, repr(item.Value.Value.Value)] for item in items]
        journal.append({"service": "Write", "items": entry})
        if "record" in OPTIONS:
            # The file outlives the process, as a historian's archive does.
            with open(OPTIONS["record"], "a") as archive:
                archive.writelines(
                    json.dumps([written.NodeId.Identifier, written.Value.Value.Value]) + "\n"
                    for written in items
                )
        await asyncio.sleep(quirks.get("writeDelay", 0))
        while quirks.get("holdWrites"):
            await asyncio.sleep(0.01)
        if quirks.get("refuseTimestamps") and any(item.Value.SourceTimestamp for item in items):
            return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)] * len(items)
        # The standard lets a server do one call's writes in any order.
        results = await write(self, ua.WriteParameters(NodesToWrite=items[::-1]))
        if quirks.get("clamp"):
            return [ua.StatusCode(ua.StatusCodes.GoodClamped)] * len(items)
        if quirks.get("faultAfterWrite"):
            refuse("BadInternalError")
        return results[::-1]

    async def journalled_create(self, params, sockname=None):
        journal.append({"service": "CreateSession"})
        return await create(self, params, sockname)

    async def journalled_close(self, delete_subs=True):
        asked = sys._getframe(1).f_code.co_name == "_process_message"
        journal.append({"service": "CloseSession" if asked else "SessionLost"})
        await close(self, delete_subs)

    async def limited_monitor(self, params):
        check_size(params.ItemsToCreate if self.external else [])
        await asyncio.sleep(quirks.get("monitorDelay", OPTIONS.get("monitorDelay", 0)))
        return await monitor(self, params)

    async def limited_browse(self, params):
        check_size(params.NodesToBrowse if self.external else [])
        return await browse(self, params)

    def journalled_open(self, algohdr, seqhdr, body):
        journal.append({"service": "OpenSecureChannel", "policy": algohdr.SecurityPolicyURI.split("#")[1]})
        opened(self, algohdr, seqhdr, body)

    def skewed_open(self, params, server):
        result = issue(self, params, server)
        token = dataclasses.replace(result.SecurityToken)
        token.CreatedAt += timedelta(days=OPTIONS.get("clockDays", 0))
        return dataclasses.replace(result, SecurityToken=token)

    async def lossy_publish(self, result, request):
        if result.NotificationMessage.NotificationData and quirks.pop("losePublish", False):
            journal.append({"service": "PublishLost"})
            fault = ua.ServiceFault()
            fault.ResponseHeader.ServiceResult = ua.StatusCode(ua.StatusCodes.BadTimeout)
            return self.send_response(request.requesthdr.RequestHandle, request.seqhdr, fault)
        await publish(self, result, request)

    SecureConnection.open, UaProcessor.forward_publish_response = skewed_open, lossy_publish
    InternalSession.read, InternalSession.write = journalled_read, journalled_write
    InternalSession.create_session, InternalSession.close_session = journalled_create, journalled_close
    InternalSession.create_monitored_items, InternalSession.browse = limited_monitor, limited_browse
    UaProcessor.open_secure_channel = journalled_open
    InternalSession.max_connections = OPTIONS.get("maxSessions", 100)


class Users:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        if username == "admin" or OPTIONS.get("admin"):
            return User(role=UserRole.Admin)
        if "password" in OPTIONS and (username, password) != ("operator", OPTIONS["password"]):
            return None
        return User(role=UserRole.User)


async def secure(server):
    names = OPTIONS.get("policies", ["NoSecurity"])
    server.set_security_policy([ua.SecurityPolicyType[name] for name in names])
    if "certificate" in OPTIONS:
        await server.load_certificate(OPTIONS["certificate"])
        await server.load_private_key(OPTIONS["key"])

    async def validate(certificate, description):
        folder = Path(OPTIONS["trusted"])
        if certificate.public_bytes(Encoding.DER) not in [file.read_bytes() for file in folder.iterdir()]:
            refuse("BadCertificateUntrusted")
        if description.ApplicationUri.encode() not in certificate.public_bytes(Encoding.DER):
            refuse("BadCertificateUriInvalid")

    if "trusted" in OPTIONS:
        server.set_certificate_validator(validate)


async def obey(server, namespace, command):
    match command:
        case ["journal"]:
            entries, journal[:] = list(journal), []
            return entries
        case ["quirks", wanted]:
            quirks.clear()
            quirks.update(wanted)
        case ["census"]:
            subscriptions = server.iserver.subscription_service.subscriptions.values()
            external = [
                subscription
                for subscription in subscriptions
                if subscription.session_id != server.iserver.isession.session_id
            ]
            return {
                "sessions": InternalSession._current_connections,
                "subscriptions": len(external),
                "items": sum(
                    len(subscription.monitored_item_srv._monitored_items) for subscription in external
                ),
            }
        case [name, *arguments]:
            return await getattr(plant_model, name)(server, namespace, *arguments)


async def main():
    logging.disable(logging.CRITICAL)
    if not OPTIONS.get("plain"):
        instrument()
        plant_habits.install(OPTIONS, quirks)
    server = Server(user_manager=Users())
    await server.init()
    server.disable_clock()
    address = OPTIONS.get("advertise") or f"127.0.0.1:{OPTIONS['port']}"
    server.set_endpoint(f"opc.tcp://{address}/{OPTIONS.get('path', '')}")
    server.socket_address = ("127.0.0.1", OPTIONS["port"])
    server.set_match_discovery_endpoint_url(False)
    server.set_match_discovery_client_ip(False)
    await secure(server)
    for name in ("MaxNodesPerRead", "MaxNodesPerWrite", "MaxNodesPerBrowse", "MaxMonitoredItemsPerCall"):
        node = server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}"))
        await node.write_value(
            ua.Variant(OPTIONS.get("statedLimit", OPTIONS.get("limit", 0)), ua.VariantType.UInt32)
        )
    for file in OPTIONS.get("nodesets", []):
        await server.import_xml(xmlstring=gzip.decompress(Path(file).read_bytes()).decode("utf-8-sig"))
    namespace = None if OPTIONS.get("bare") else await plant_model.build(server, OPTIONS)
    async with server:
        plant_habits.send_chain(server, OPTIONS.get("chain", []))
        print("ready", flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            print(json.dumps(await obey(server, namespace, json.loads(line)), default=str), flush=True)


asyncio.run(main())
