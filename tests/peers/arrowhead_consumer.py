"""Acts as an Arrowhead 4 application.

For each line of JSON, it has a service orchestrated and consumes it.
"""

import json
import sys

from arrowhead_client.client.implementations import SyncClient

port, *files = sys.argv[1:]
core = {"system_name": "core", "address": "127.0.0.1", "port": int(port)}
client = SyncClient.create(
    system_name="panel",
    address="127.0.0.1",
    port=9000,
    config=dict.fromkeys(("service_registry", "orchestrator", "authorization"), core),
    **dict(zip(("cafile", "certfile", "keyfile"), files, strict=False)),
)
client.setup()
for line in sys.stdin:
    service, method, body = json.loads(line)
    client.add_orchestration_rule(service, method, "HTTP", "CERTIFICATE" if files else "NOT_SECURE", "JSON")
    response = client.consume_service(service, json=body)
    print(json.dumps([response.status_code, response.read_json() if response.payload else None]), flush=True)
