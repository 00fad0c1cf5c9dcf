"""MQTT: topics, payloads, the subscriber, a publisher and the embedded broker."""
