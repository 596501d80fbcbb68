"""Drivers, device profiles and microcontroller firmware."""
