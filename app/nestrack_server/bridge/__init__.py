"""Clients of the server that face other systems: MQTT brokers and webhooks."""
