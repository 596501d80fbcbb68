"""The service's decisions. Nothing here does I/O."""
