import pytest

from sklrom.reduction._autoencoder import _settings


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """An empty working folder and data cache, with autoencoders that train one epoch by default."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SKLROM_CACHE", str(tmp_path / "data"))
    monkeypatch.setattr(_settings, "_EPOCH_RANGE", (1, 1))
    yield tmp_path
    pytest.importorskip("matplotlib.pyplot").close("all")
