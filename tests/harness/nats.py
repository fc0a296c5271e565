"""Runs a real nats-server with JetStream."""

import os
import shutil

from harness.process import Process, eventually, free_port


class Nats:
    def __init__(self, folder, *arguments):
        self.port = free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        program = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
        self.command = [
            program,
            "-js",
            "-a",
            "127.0.0.1",
            "-p",
            self.port,
            "-sd",
            folder / "nats",
            *arguments,
        ]
        self.start()

    def start(self):
        self.process = Process(self.command)
        eventually(lambda: "Server is ready" in self.process.log())

    def kill(self):
        self.process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
