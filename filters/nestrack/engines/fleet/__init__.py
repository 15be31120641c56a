"""Many things in one session, each tracked as if it had a session of its own."""
