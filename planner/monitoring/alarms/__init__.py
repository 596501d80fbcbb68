"""What is wrong with a scheme, what to do about it, and telling people."""
