import json

import numpy as np
import pytest


@pytest.fixture
def make_pair(tmp_path):
    """Writes a SigMF pair without the code under test. Keywords are global core: fields."""

    def make(data, name="take", captures=(), annotations=(), **core):
        fields = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1e6, **core}

        def in_core(values):
            return {key if ":" in key else f"core:{key}": value for key, value in values.items()}

        metadata = {
            "global": in_core(fields),
            "captures": [in_core(capture) for capture in captures],
            "annotations": [in_core(annotation) for annotation in annotations],
        }
        path = tmp_path / f"{name}.sigmf-meta"
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(metadata, indent=1))
        path.with_suffix(".sigmf-data").write_bytes(bytes(data))
        return path

    return make


@pytest.fixture
def ramp():
    """100 distinct samples of one channel."""
    return (np.arange(100) / 128 * (1 - 0.5j)).astype(np.complex64)[:, None]
