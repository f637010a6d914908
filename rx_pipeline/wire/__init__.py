"""Messages, sockets, recordings, the service loop and the subscriber."""
