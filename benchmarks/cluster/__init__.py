"""What a cluster costs. Each module starts its own NATS nodes and servers on loopback."""
