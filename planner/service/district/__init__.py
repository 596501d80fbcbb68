"""Several services and workers that share one PostgreSQL database."""
