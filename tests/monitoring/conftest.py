from tests.support.postgresql import database, database_address, postgresql  # noqa: F401
