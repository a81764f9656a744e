import logging
import math

import pytest

from fastflex.compat import _recognition


@pytest.fixture
def fused(caplog, monkeypatch):
    """Tells whether the fused kernels have run. They then take a run however short it is."""
    monkeypatch.setattr(_recognition, "_SET_UP_STEPS", -math.inf)
    caplog.set_level(logging.DEBUG, "fastflex")
    return lambda: "fused kernels" in caplog.text
