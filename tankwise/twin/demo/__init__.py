"""The real service and agents over real sockets, on a fast clock."""
