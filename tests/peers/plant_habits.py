"""Lets plant.py imitate the habits of real servers. Each habit is switched on by a quirk or an option."""

from pathlib import Path

from asyncua import ua
from asyncua.common.connection import SecureConnection
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession
from asyncua.server.internal_subscription import InternalSubscription
from asyncua.server.uaprocessor import UaProcessor
from cryptography import x509


def install(options, quirks):
    start, process, serve = SecureConnection.__init__, UaProcessor.process, UaProcessor._process_message
    browse, pop = InternalSession.browse, InternalSubscription._pop_publish_result

    def with_first_number(self, *arguments):
        start(self, *arguments)
        self._sequence_number = options.get("firstSequenceNumber", 1) - 1

    async def with_discovery_path(self, header, body):
        """Refuses a secured channel on the discovery path, as Milo does, and therefore Ignition."""
        if header.MessageType == ua.MessageType.Hello:
            self.is_discovery = b"/discovery" in bytes(body.copy().read(len(body)))
        is_secured = header.MessageType == ua.MessageType.SecureOpen and b"#None" not in body.copy().read(60)
        if is_secured and self.is_discovery:
            return False
        return await process(self, header, body)

    async def with_few_services(self, typeid, *rest):
        name = ua.ObjectIdNames[typeid.Identifier].removesuffix("Request_Encoding_DefaultBinary")
        if name in quirks.get("lacks", []):
            raise ServiceError(ua.StatusCodes.BadServiceUnsupported)
        if name in quirks.get("refuses", {}):
            raise ServiceError(getattr(ua.StatusCodes, quirks["refuses"][name]))
        return await serve(self, typeid, *rest)

    async def with_latin1_names(self, params):
        results = await browse(self, params)
        for result in results:
            for reference in result.References:
                if reference.BrowseName.Name == quirks.get("latin1Name"):
                    reference.DisplayName = ua.LocalizedText("L\udce4uft")
        return results

    def with_numbers_from_0(self):
        result = pop(self)
        result.NotificationMessage.SequenceNumber -= bool(quirks.get("publishFrom0"))
        return result

    SecureConnection.__init__, UaProcessor.process = with_first_number, with_discovery_path
    UaProcessor._process_message, InternalSession.browse = with_few_services, with_latin1_names
    InternalSubscription._pop_publish_result = with_numbers_from_0


def send_chain(server, files):
    for policy in server._policies:
        policy.certificate_chain = [x509.load_der_x509_certificate(Path(file).read_bytes()) for file in files]
