# One server with a durable store: docker compose up --build
services:
  nestrack:
    build: .
    image: nestrack
    ports:
      - "127.0.0.1:8000:8000"
    environment:
      # Taken from your shell. Without it, the server makes a key and prints it.
      - NESTRACK_API_KEYS
    volumes:
      - data:/data
    restart: unless-stopped
    stop_grace_period: 30s
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true

volumes:
  data:
