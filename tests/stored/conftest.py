from contextlib import closing

import pytest

from tests.stored.support import Copy, Service


def _new_copy(request, folder):
    is_shared = request.param == "PostgreSQL"
    return Copy(folder, request.getfixturevalue("postgresql").new_database() if is_shared else None)


@pytest.fixture
def files(tmp_path):
    """The release's files, with no database."""
    return Copy(tmp_path)


@pytest.fixture(params=["SQLite", "PostgreSQL"])
def empty(request, tmp_path):
    """The release's files, with an empty database of each kind."""
    return _new_copy(request, tmp_path)


@pytest.fixture
def copy(empty):
    return empty.load_database()


@pytest.fixture
def service(copy):
    with closing(Service(copy)) as service:
        yield service


@pytest.fixture(scope="module", params=["SQLite", "PostgreSQL"])
def idle_service(request, tmp_path_factory):
    """Shared by tests that change no scheme."""
    copy = _new_copy(request, tmp_path_factory.mktemp("stored")).load_database()
    copy.bring_real_times_forward()
    with closing(Service(copy)) as service:
        yield service
