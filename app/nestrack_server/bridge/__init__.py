"""MQTT messages in, estimates out. The bridge is a client of both the broker and the server."""
