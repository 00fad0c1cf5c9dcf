# FADECAST_MQTT_PASSWORD=... FADECAST_WEB_TOKEN=... docker compose -f deploy/compose.yaml up -d
services:
  fadecast:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    init: true
    stop_grace_period: 60s
    environment:
      FADECAST_MQTT_PASSWORD: ${FADECAST_MQTT_PASSWORD:?set a password for the broker}
      FADECAST_WEB_TOKEN: ${FADECAST_WEB_TOKEN:?set a token for the dashboard}
    ports:  # remove 127.0.0.1 to let other machines in
      - "127.0.0.1:1883:1883"
      - "127.0.0.1:8787:8787"
    volumes:
      - data:/data
      - ./container.toml:/etc/fadecast/config.toml:ro

volumes:
  data:
