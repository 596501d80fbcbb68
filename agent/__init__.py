"""The Raspberry Pi side."""
