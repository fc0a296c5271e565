# A hub between a simulated plant and a broker. See docs/deployment.md.
# Its ports are published on this machine's loopback only.

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  hub:
    <<: *confined
    build: .
    environment:
      SPOKEWISE_CONFIG: /etc/spokewise/spokewise.toml
      SPOKEWISE_TOKEN: ${SPOKEWISE_TOKEN:?set it to a long random text, which then guards the hub}
    volumes:
      - ./deploy/compose/hub.toml:/etc/spokewise/spokewise.toml:ro
      - data:/var/lib/spokewise
    ports:
      - 127.0.0.1:8462:8462
      - 127.0.0.1:5683:5683/udp
    networks: [default, floor]
    depends_on: [mosquitto, plant]
    stop_grace_period: 60s

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2
    user: "1883:1883"
    command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    volumes:
      - ./deploy/compose/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
    ports:
      - 127.0.0.1:1883:1883

  plant:
    <<: *confined
    build: .
    init: true
    entrypoint: [sh, /etc/spokewise/plant.sh]
    environment:
      # Only the OPC UA server that plant.sh adds leaves loopback, and only the hub can reach it.
      SPOKEWISE_LISTEN: 127.0.0.1:8462
      SPOKEWISE_COAP_LISTEN: 127.0.0.1:5683
      SPOKEWISE_INSECURE: "true"
      SPOKEWISE_PUBLIC_HOST: plant
      SPOKEWISE_DATA_DIR: ""
    volumes:
      - ./deploy/compose/plant.sh:/etc/spokewise/plant.sh:ro
    tmpfs: [/tmp]
    networks: [floor]

networks:
  floor:
    internal: true

volumes:
  data:
