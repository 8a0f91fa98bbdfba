# docker compose build server                (the others use its image)
# docker compose run --rm server keys create me --rights read,predict,publish
# docker compose up --scale worker=2          (add --profile gpu for a GPU worker)
x-romserve: &romserve
  image: romserve:0.1.0
  pull_policy: never
  environment:
    ROMSERVE_REDIS_URL: redis://valkey:6379/0
  volumes: [data:/data]
  depends_on:
    valkey: { condition: service_healthy }
  restart: unless-stopped
  stop_grace_period: 60s

services:
  valkey:
    image: valkey/valkey:8
    command: [valkey-server, --appendonly, "yes", --appendfsync, always]
    volumes: [jobs:/data]
    restart: unless-stopped
    healthcheck:
      test: [CMD, valkey-cli, ping]
      interval: 5s

  server:
    <<: *romserve
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [serve, --host=0.0.0.0, --workers=0]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8000/readyz').raise_for_status()"]
      interval: 10s

  worker:
    <<: *romserve
    command: [worker, --concurrency=2]

  gpu-worker:
    <<: *romserve
    profiles: [gpu]
    command: [worker, --device=cuda]
    deploy:
      resources:
        reservations:
          devices: [{ driver: nvidia, count: 1, capabilities: [gpu] }]

volumes:
  data:
  jobs:
