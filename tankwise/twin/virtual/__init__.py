"""The real service and nodes in virtual time, with no sockets."""
