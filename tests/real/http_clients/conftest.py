import contextlib

import pytest

from .scene import Scene


@pytest.fixture
def scene(authority, tmp_path):
    with contextlib.ExitStack() as servers:
        yield Scene(authority, tmp_path, servers)
