"""Messages, sockets, keys and the subscriber."""
