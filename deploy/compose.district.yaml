# A district: adds PostgreSQL, a second service and workers to compose.yaml. docs/district.md has the steps.
# Both the database and the services' port on the broker are open to this machine only.

x-client: &client
  network_mode: host
  init: true
  environment:
    PGPASSWORD: ${POSTGRES_PASSWORD:?Put POSTGRES_PASSWORD in .env}
  depends_on:
    database: {condition: service_healthy}

services:
  database:
    image: postgres:15
    command: [postgres, -c, shared_buffers=1GB, -c, max_wal_size=4GB]
    environment:
      POSTGRES_USER: tankwise
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Put POSTGRES_PASSWORD in .env}
      POSTGRES_INITDB_ARGS: --encoding=UTF8 --locale=C
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tankwise]
      interval: 5s
      retries: 60
    shm_size: 256mb
    volumes: ["database:/var/lib/postgresql/data"]
    ports: ["127.0.0.1:5432:5432"]
    logging:
      driver: local
    restart: unless-stopped

  broker:
    entrypoint: [sh, -c, "cat /mosquitto.conf /district.conf > /tmp/all.conf && exec mosquitto -c /tmp/all.conf"]
    tmpfs: [/tmp]
    volumes: ["./mosquitto-district.conf:/district.conf:ro"]
    ports: ["127.0.0.1:8884:8884"]
    ulimits:
      nofile: 16384

  service:
    <<: *client
    command: [serve, schemes, --workers, "0", --port, "8000"]

  second-service:
    <<: *client
    extends: {file: compose.yaml, service: service}
    command: [serve, --workers, "0", --port, "8001"]

  # For more: docker compose up -d --scale worker=N
  worker:
    <<: *client
    extends: {file: compose.yaml, service: service}
    command: [worker, --jobs, "2"]

  urgent-worker:
    <<: *client
    extends: {file: compose.yaml, service: service}
    command: [worker, --jobs, "1", --urgent-only]

  tankwise:
    <<: *client
