"""Runs brokers and Mosquitto's command-line clients, and uses Paho to watch many topics."""

import json
import os
import queue
import shutil
import socket
import subprocess
import threading

import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from harness.process import PEERS, Process, eventually, free_port


class Broker:
    """Mosquitto."""

    protocol = paho.MQTTv5

    def __init__(self, folder, *lines, prefix=()):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        configuration = folder / f"mosquitto-{self.port}.conf"
        # Without `user root`, a Mosquitto started by root becomes a user who cannot read the test's files.
        usual = [
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
            "user root",
            "set_tcp_nodelay true",
        ]
        configuration.write_text("\n".join([*usual, *lines]) + "\n")
        self.command = [
            *prefix,
            shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin"),
            "-c",
            configuration,
        ]
        self.start()

    def start(self):
        self.process = Process(self.command)

        def is_listening():
            assert self.process.child.poll() is None, self.process.log()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        eventually(is_listening)

    def kill(self):
        self.process.kill()

    def face(self, **more):
        return {"protocol": "mqtt", "broker": self.url, "prefix": "plant"} | more

    def tool(self, name, *arguments):
        """Runs mosquitto_pub, mosquitto_sub or mosquitto_rr to its end, and gives its output."""
        command = [f"mosquitto_{name}", "-h", "127.0.0.1", "-p", self.port, *arguments]
        done = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def retained(self, topic):
        return json.loads(self.tool("sub", "-t", topic, "-C", 1, "-W", 30))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Aedes(Broker):
    protocol = paho.MQTTv311

    def __init__(self, _folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.command = ["node", PEERS / "aedes.js", self.port]
        self.start()


class NatsBroker(Broker):
    """The MQTT listener of nats-server."""

    protocol = paho.MQTTv311

    def __init__(self, folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        configuration = folder / f"nats-{self.port}.conf"
        configuration.write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\n'
            f'jetstream {{ store_dir: "{folder / "nats"}" }}\nmqtt {{ listen: "127.0.0.1:{self.port}" }}\n'
        )
        program = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
        self.command = [program, "-c", configuration]
        self.start()


class Listener:
    """A client, in the newest version that the broker has, that is subscribed by the time it is made."""

    def __init__(self, broker, *filters, patience=30):
        self.protocol = getattr(broker, "protocol", paho.MQTTv5)
        self.messages, subscribed = queue.Queue(), threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=self.protocol)
        self.client.on_message = lambda _client, _data, message: self.messages.put(message)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.max_inflight_messages_set(0)
        self.client.connect("127.0.0.1", broker.port)
        self.client.subscribe([(name, 0) for name in filters])
        self.client.loop_start()
        if not subscribed.wait(patience):
            self.__exit__()
            raise TimeoutError("the broker has not granted the subscription")

    def publish(self, topic, payload=b"", qos=1, retain=False, **named):
        properties = Properties(PacketTypes.PUBLISH) if self.protocol == paho.MQTTv5 else None
        for name, value in named.items():
            setattr(properties, name, value)
        return self.client.publish(topic, payload, qos, retain, properties)

    def next(self):
        return self.messages.get(timeout=40)

    def until(self, wanted):
        """Returns the JSON of the first message that `wanted` accepts."""
        while not wanted(document := json.loads(self.next().payload)):
            pass
        return document

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
