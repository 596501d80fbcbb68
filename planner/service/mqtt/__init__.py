"""From the broker to the database: the connection, its limits, and storing what nodes send."""
