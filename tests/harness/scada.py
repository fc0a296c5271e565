"""Uses asyncua's client as a consumer of the OPC UA face."""

import queue

from asyncua import ua
from asyncua.sync import Client

from harness.opcua import PATIENT


class Scada:
    def __init__(self, url, *, user=None, security=None, certificate=None):
        self.client, self.changes, self.events = Client(url, **PATIENT), queue.Queue(), queue.Queue()
        try:
            if user:
                self.client.set_user(user[0])
                self.client.set_password(user[1])
            if certificate:
                self.client.load_client_certificate(str(certificate.der))
                self.client.load_private_key(str(certificate.key_file))
            if security:
                policy, mode, identity = security
                self.client.application_uri = identity.uri
                self.client.set_security_string(f"{policy},{mode},{identity.der},{identity.key_file}")
            self.client.connect()
        except BaseException:
            self.client.tloop.stop()
            raise

    def node(self, path):
        return self.client.get_node(ua.NodeId(path, 2))

    def find(self, *names):
        return self.client.nodes.objects.get_child([ua.QualifiedName(name, 2) for name in names])

    def names(self, node=None):
        return [
            child.BrowseName.Name for child in (node or self.client.nodes.objects).get_children_descriptions()
        ]

    def subscribe(self, node):
        subscription = self.client.create_subscription(25, self)
        subscription.subscribe_data_change(node, queuesize=100)
        return subscription

    def subscribe_to_model(self):
        kind = ua.ObjectIds.GeneralModelChangeEventType
        self.client.create_subscription(25, self).subscribe_events(self.client.nodes.server, kind)

    def datachange_notification(self, _node, _value, data):
        self.changes.put(data.monitored_item.Value)

    def event_notification(self, event):
        self.events.put(event)

    def next(self):
        change = self.changes.get(timeout=40)
        return change.Value.Value, change.StatusCode.name

    def until(self, wanted):
        while self.next() != wanted:
            pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()


def status_of(work, *arguments):
    """Runs the work, and returns the name of the status that it ends with."""
    try:
        work(*arguments)
    except ua.UaStatusCodeError as error:
        return ua.StatusCode(error.code).name
    return "Good"
