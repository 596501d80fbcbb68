from contextlib import closing

import pytest

from planner.service.schemes import watcher
from tests.fleet.support import Folder


@pytest.fixture
def folder(tmp_path, database_address, monkeypatch):
    monkeypatch.setattr(watcher, "_REST_PER_LOOK", 0)
    with closing(Folder(tmp_path, database_address)) as folder:
        yield folder
