#!/bin/sh
# The plant of docker-compose.yml: the demo, whose historian has a free port on loopback, and a
# session that serves that historian to the hub on port 4840.
set -eu

serve_historian() {
  historian=$(spokewise sessions show plant --json 2>/dev/null | grep -o 'opc\.tcp://[^"]*') &&
    spokewise sessions create "$historian" --id floor --replace --consumer opcua \
      --set consumer.listen=0.0.0.0:4840 --set consumer.unsecured=true
}

until serve_historian; do sleep 1; done &
exec spokewise demo
