"""Backups, and rolling up old readings."""
