# The cloud side: the planning service and its broker. docs/install.md has the steps.
# Everything that must be backed up is under ./site, owned by TANKWISE_USER (default 1000:1000).
name: tankwise

x-hardened: &hardened
  user: ${TANKWISE_USER:-1000:1000}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-tankwise: &tankwise
  <<: *hardened
  image: tankwise:local
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  tmpfs: [/tmp]
  volumes: ["./site:/site"]

services:
  broker:
    <<: *hardened
    image: eclipse-mosquitto:2.0
    # It sees its own folder, and never the signing key.
    working_dir: /broker
    entrypoint: [mosquitto, -c, /mosquitto.conf]
    volumes:
      - ./mosquitto.conf:/mosquitto.conf:ro
      - ./site/tankwise-data/broker:/broker:ro
      - ./site/broker-store:/var/lib/tankwise-broker
    ports: ["8883:8883"]
    restart: unless-stopped

  service:
    <<: *tankwise
    command: [serve, schemes]
    # It finds the broker on localhost, and what it listens on stays on this machine's loopback.
    network_mode: host
    init: true
    depends_on: [broker]
    restart: unless-stopped

  # For one-off commands: docker compose run --rm tankwise enroll ...
  tankwise:
    <<: *tankwise
    profiles: [commands]
