"""Stands in for a container engine, inside an isolated test.

Bubblewrap gives each program a read-only root, its user, no capabilities and only its own mounts and
names. The programs are this machine's, and each container's 0.0.0.0 becomes a loopback address.
"""

import json
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import yaml

from harness.hub import BINARY
from harness.process import ROOT, Process, eventually


def dockerfile():
    """Returns the instructions of the Dockerfile's last stage, by name."""
    stage = (ROOT / "Dockerfile").read_text().replace("\\\n", "").split("\nFROM ")[-1]
    return dict(re.findall(r"^([A-Z]+) (.*)", stage, re.MULTILINE))


def hub_image():
    told = dockerfile()
    return {
        "variables": dict(word.split("=", 1) for word in shlex.split(told["ENV"])),
        "command": json.loads(told["ENTRYPOINT"]) + json.loads(told["CMD"]),
        "user": told["USER"],
    }


class Container:
    def __init__(self, folder, address, *, command, variables, user, files, volumes, hosts):
        """`files` maps paths to texts, `volumes` lists the writable paths, and `hosts` maps names
        to addresses."""
        self.address, self.command = address, command
        uid, gid = user.split(":")
        assert uid != "0"
        sandbox = f"bwrap --die-with-parent --unshare-user --uid {uid} --gid {gid} --cap-drop ALL --clearenv"
        sandbox += " --unshare-pid --proc /proc --dev /dev --ro-bind /usr /usr --tmpfs /usr/local"
        self.sandbox = [*sandbox.split(), "--ro-bind", BINARY, "/usr/local/bin/spokewise"]
        for path in ("/bin", "/lib", "/lib64", "/etc/ssl"):
            self.sandbox += ["--ro-bind-try", path, path]
        names = "".join(
            f"{host_address} {name}\n" for name, host_address in (hosts | {"localhost": "127.0.0.1"}).items()
        )
        system = {"/etc/hosts": names, "/etc/nsswitch.conf": "hosts: files\n"}
        for path, text in (files | system).items():
            file = folder / path.lstrip("/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(self.moved(text))
            self.sandbox += ["--ro-bind", file, path]
        for path in volumes:
            (folder / path.lstrip("/")).mkdir(parents=True)
            self.sandbox += ["--bind", folder / path.lstrip("/"), path]
        for name, value in ({"PATH": "/usr/local/bin:/usr/sbin:/usr/bin"} | variables).items():
            self.sandbox += ["--setenv", name, self.moved(value)]
        self.sandbox += ["--remount-ro", "/", "--chdir", "/", "--"]
        self.start()

    def moved(self, text):
        return text.replace("0.0.0.0", self.address)

    def start(self):
        self.process = Process([*self.sandbox, *self.command])

    def run(self, *command):
        return subprocess.run([*self.sandbox, *command], capture_output=True, text=True, timeout=60)

    def wait_until(self, check):
        def holds():
            assert self.process.child.poll() is None, self.process.log()
            return check()

        eventually(holds, 90)

    def terminate(self):
        """Sends SIGTERM to the innermost process, past Bubblewrap and any tracer, and gives the exit code."""
        pid = self.process.child.pid
        while children := Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            pid = int(children[0])
        os.kill(pid, signal.SIGTERM)
        return self.process.child.wait(60)

    def kill(self):
        """Returns once the program has gone, and its port and its store are free."""
        self.process.kill()
        self.process.child.stdout.read()


def compose(folder, **given):
    """Starts the services of docker-compose.yml."""
    text = re.sub(
        r"\$\{(\w+):\?.*\}", lambda match: given[match[1]], (ROOT / "docker-compose.yml").read_text()
    )
    services = yaml.safe_load(text)["services"]
    addresses = {name: f"127.0.1.{number}" for number, name in enumerate(services, 1)}
    networks = {name: set(service.get("networks", ["default"])) for name, service in services.items()}

    def start(name, service):
        image = hub_image() if "build" in service else {"variables": {}}
        mounts = [volume.split(":") for volume in service["volumes"]]
        return Container(
            folder / name,
            addresses[name],
            command=service.get("entrypoint") or service.get("command") or image["command"],
            variables=image["variables"] | service.get("environment", {}),
            user=service.get("user") or image["user"],
            files={mount[1]: (ROOT / mount[0]).read_text() for mount in mounts if mount[0].startswith(".")},
            volumes=[mount[1] for mount in mounts if not mount[0].startswith(".")] + service.get("tmpfs", []),
            hosts={other: addresses[other] for other in services if networks[other] & networks[name]},
        )

    return {name: start(name, service) for name, service in services.items()}


def manifests(*names):
    files = [ROOT / "deploy" / "kubernetes" / name for name in names]
    return [document for file in files for document in yaml.safe_load_all(file.read_text())]


class Kubernetes:
    """Starts the pods of some manifests' stateful sets, in the namespace `factory`."""

    def __init__(self, folder, documents, secrets, hosts):
        self.objects = {(document["kind"], document["metadata"]["name"]): document for document in documents}
        self.secrets, self.pods, self.templates = secrets, {}, {}
        sets = {
            f"{name}-{number}": manifest["spec"]
            for (kind, name), manifest in self.objects.items()
            if kind == "StatefulSet"
            for number in range(manifest["spec"]["replicas"])
        }
        addresses = {pod: f"127.0.2.{number}" for number, pod in enumerate(sets, 1)}
        hosts = hosts | {f"{pod}.{spec['serviceName']}": addresses[pod] for pod, spec in sets.items()}
        for pod, spec in sets.items():
            assert self.objects["Service", spec["serviceName"]]["spec"]["clusterIP"] == "None"
            self.pods[pod] = self._start(folder / pod, pod, addresses[pod], spec, hosts)

    def _start(self, folder, pod, address, spec, hosts):
        template = spec["template"]["spec"]
        (container,) = template["containers"]
        self.templates[pod] = container
        image = hub_image() if container["image"].startswith("spokewise:") else {"variables": {}}
        claims = [claim["metadata"]["name"] for claim in spec["volumeClaimTemplates"]]
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        return Container(
            folder,
            address,
            command=container.get("command") or image["command"],
            variables=image["variables"] | self._variables(pod, container),
            user="{runAsUser}:{runAsGroup}".format(**template["securityContext"]),
            files={
                f"{mounts[volume['name']]}/{key}": text
                for volume in template["volumes"]
                for key, text in self._content(volume).items()
            },
            volumes=[mounts[name] for name in claims],
            hosts=hosts,
        )

    def _content(self, volume):
        if "secret" in volume:
            return self.secrets[volume["secret"]["secretName"]]
        return self.objects["ConfigMap", volume["configMap"]["name"]]["data"]

    def _variables(self, pod, container):
        fields, known = {"metadata.name": pod, "metadata.namespace": "factory"}, {}
        for entry in container["env"]:
            match entry:
                case {"valueFrom": {"secretKeyRef": {"name": secret, "key": key}}}:
                    value = self.secrets[secret][key]
                case {"valueFrom": {"fieldRef": {"fieldPath": path}}}:
                    value = fields[path]
                case _:
                    value = re.sub(r"\$\((\w+)\)", lambda match: known[match[1]], entry["value"])
            known[entry["name"]] = value
        return known

    def port(self, pod, name):
        return next(
            declared["containerPort"] for declared in self.templates[pod]["ports"] if declared["name"] == name
        )

    def probes(self, pod):
        asks = [probe["httpGet"] for key, probe in self.templates[pod].items() if key.endswith("Probe")]
        return [f"http://{self.pods[pod].address}:{self.port(pod, ask['port'])}{ask['path']}" for ask in asks]
