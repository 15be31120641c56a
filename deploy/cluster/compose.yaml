# Three NATS nodes, two servers and a proxy: docker compose -f deploy/cluster/compose.yaml up --build
x-nats: &nats
  image: nats:2.15-alpine
  command: ["--config", "/etc/nats/nats.conf"]
  # NATS takes no password here, so only the servers may share its network.
  networks: [store]
  restart: unless-stopped
  stop_grace_period: 30s
  healthcheck:
    test: ["CMD", "wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8222/healthz"]
    interval: 5s
    start_period: 1m

x-server: &server
  build: ../..
  environment:
    - NESTRACK_STORE=nats://nats-1:4222,nats-2:4222,nats-3:4222
    # Only the proxy can reach them.
    - NESTRACK_TRUSTED_PROXIES=*
    # Taken from your shell. Without it, the servers agree on a key and print it.
    - NESTRACK_API_KEYS
  networks: [store, web]
  depends_on: [nats-1, nats-2, nats-3]
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  nats-1:
    <<: *nats
    environment: [NODE_NAME=nats-1]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-1:/data"]
  nats-2:
    <<: *nats
    environment: [NODE_NAME=nats-2]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-2:/data"]
  nats-3:
    <<: *nats
    environment: [NODE_NAME=nats-3]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-3:/data"]

  # A server's volume holds only its compiled kernels.
  nestrack-1:
    <<: *server
    volumes: ["cache-1:/data"]
  nestrack-2:
    <<: *server
    volumes: ["cache-2:/data"]

  proxy:
    image: haproxy:3.2-alpine
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    networks: [web]
    depends_on: [nestrack-1, nestrack-2]
    restart: unless-stopped

networks:
  store:
    internal: true
  web:

volumes:
  nats-1:
  nats-2:
  nats-3:
  cache-1:
  cache-2:
