"""One server process: the application, its start and stop, and the demo."""
