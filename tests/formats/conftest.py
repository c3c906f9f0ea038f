import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file whose name says nothing about its format."""

    def save(contents, name="run.dat"):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save
