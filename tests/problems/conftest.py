import pytest


@pytest.fixture(autouse=True)
def empty_folders(tmp_path, monkeypatch):
    """No test sees another's references or problem files, or the user's."""
    monkeypatch.setenv("MPCBENCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
