import pytest

from tests.support.postgresql import database, database_address, postgresql  # noqa: F401
from tests.web.support import Served


@pytest.fixture
def served():
    return Served()
