"""A district on loopback: real services, workers, broker and database, with simulated nodes."""
