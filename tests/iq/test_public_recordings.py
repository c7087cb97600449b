"""Recordings made by other programs, against the values in their manifest."""

import json

import numpy as np
import pytest
from support import public_data

from sdrwsn._errors import InputError, InputWarning
from sdrwsn.iq.reader import open_iq, require_sample_rate


def manifest_entry(name):
    files = json.loads(public_data("manifest.json").read_text())["files"]
    return next(entry for entry in files if entry["file"] == name)


@pytest.mark.parametrize(
    ("name", "datatype", "states_its_rate"),
    [
        ("oqpsk-aero/aero_10k5_first10s.wav", None, True),
        ("bpsk-usrp/received_data_1.bin", "cf32", False),
        ("raw-dump1090/modes1.bin", "cu8", False),
        ("sigmf-rs/sample.sigmf-data", None, False),
        ("sigmf-fsdr/test1.sigmf-data", None, False),
        ("mimo-csi/intel_3x2_clean.npy", None, False),
        ("mimo-csi/intel_3x1_clean.npy", None, False),
    ],
)
def test_samples_match_the_manifest(name, datatype, states_its_rate):
    expected = manifest_entry(name)
    with open_iq(public_data(name), datatype=datatype) as file:
        file.verify()
        samples = file.read().astype(complex)
    first = np.array(expected["first4"])
    first = first[..., 0] + 1j * first[..., 1] if expected["complex"] else first
    assert samples.shape == (expected["sample_count"], expected["channels"])
    np.testing.assert_array_equal(samples[:4], first.reshape(4, -1))
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(expected["mean_power"], rel=1e-7)
    if states_its_rate:
        assert require_sample_rate(file) == expected["sample_rate"]
    else:
        assert file.sample_rate is None
        with pytest.raises(InputError, match="--rate"):
            require_sample_rate(file)


def test_metadata_without_samples_is_described_but_not_read():
    name = "sigmf-libsigmf/example.sigmf-meta"
    expected = manifest_entry(name)
    with (
        pytest.warns(InputWarning, match="antenna, capture_details, signal"),
        pytest.warns(InputWarning, match="metadata only"),
    ):
        file = open_iq(public_data(name))
    assert file.sample_rate == expected["sample_rate"]
    assert file.frequency == expected["centre_frequency"]
    with pytest.raises(InputError, match="metadata only"):
        file.read()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sigmf-fsdr/index.sigmf-meta", "holds a collection"),
        ("sigmf-rs/minimal.sigmf-meta", "minimal.sigmf-data is missing"),
        ("raw-dump1090/modes1.bin", "--format"),
    ],
)
def test_unusable_files_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        open_iq(public_data(name))
