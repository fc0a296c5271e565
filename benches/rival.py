"""Runs Node-RED with one of the flows in node-red/."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from harness.process import Process, eventually, free_port
from measure import MEASURED
from rig import RIG

FOLDER = Path(__file__).resolve().parent / "node-red"


class NodeRed:
    def __init__(self, scratch: Path, flow: str, **variables: object) -> None:
        home, port, coap_port = tempfile.mkdtemp(dir=scratch), free_port(), free_port()
        self.url, self.coap_url = f"http://127.0.0.1:{port}", f"coap://127.0.0.1:{coap_port}"
        places = {"HOME": home, "XDG_CONFIG_HOME": home, "COAP_PORT": coap_port, "NODE_ENV": "production"}
        environment = os.environ | {name: str(value) for name, value in (places | variables).items()}
        flags = ["--userDir", home, "--settings", shutil.copy(FOLDER / "settings.js", home), "--port", port]
        # Node-RED looks for its nodes under the user's folder.
        Path(home, "node_modules").symlink_to(FOLDER / "node_modules")
        program = FOLDER / "node_modules" / "node-red" / "red.js"
        flow_file = shutil.copy(FOLDER / f"{flow}.json", home)
        self.process = Process([*MEASURED, "node", program, *flags, flow_file], env=environment)

    def wait_until_it_answers(self, kind: str, url: str) -> None:
        def answers() -> bool:
            probe = [str(RIG), kind, url, "--callers=1", "--seconds=0"]
            try:
                return subprocess.run(probe, capture_output=True, timeout=2).returncode == 0
            except subprocess.TimeoutExpired:
                return False

        eventually(answers, 60)

    def __enter__(self) -> "NodeRed":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
