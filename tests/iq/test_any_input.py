"""Generated recordings read back, and damaged ones never raise anything but InputError."""

import contextlib
import json
import tarfile
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy.io import wavfile

from sdrwsn._errors import InputError
from sdrwsn.iq.reader import open_iq
from sdrwsn.iq.sigmf_writer import SigmfWriter

pytestmark = pytest.mark.filterwarnings("ignore::sdrwsn._errors.InputWarning")

quick = settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def assert_reads_or_is_refused(path):
    with contextlib.suppress(InputError), open_iq(path) as file:
        assert file.read().shape == (sum(part.count for part in file.segments), file.channels)
        file.verify()


@quick
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 5), st.booleans()), min_size=1))
def test_every_sample_keeps_its_stream_time(tmp_path, writes):
    time, gap_times = 0, []
    with SigmfWriter(
        tmp_path / "x", sample_rate=1, frequency=0, channels=1, overwrite=True
    ) as writer:
        for jump, count, gap in writes:
            gap_times += [time + jump] if gap or (jump and time) else []
            writer.write(np.arange(count) + time + jump, time + jump, gap)
            time += jump + count
    with open_iq(tmp_path / "x") as file:
        times = [part.stream_start + n for part in file.segments for n in range(part.count)]
        assert file.read()[:, 0].tolist() == times
    assert [part.stream_start for part in file.segments if part.gap] == gap_times


KEYS = (
    "datatype sample_rate num_channels offset trailing_bytes dataset sha512 extensions "
    "sample_start sample_count global_index header_bytes frequency"
)
VALUES = st.integers(-1, 120) | st.sampled_from([None, True, 0.5, 2**63 - 1, "", ".", [], [1], {}])


@quick
@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from(KEYS.split()), VALUES), max_size=6))
def test_any_value_in_any_field(make_pair, ramp, edits):
    path = make_pair(ramp, captures=[{"sample_start": 0}, {"sample_start": 50}], annotations=[{}])
    metadata = json.loads(path.read_text())
    sections = [metadata["global"], *metadata["captures"], *metadata["annotations"]]
    for section, key, value in edits:
        sections[section][f"core:{key}"] = value
    path.write_text(json.dumps(metadata))
    assert_reads_or_is_refused(path)


@pytest.mark.parametrize("suffix", [".wav", ".npy", ".sigmf.gz", ".sigmf.zip"])
@quick
@given(position=st.integers(0, 999), byte=st.integers(0, 255), cut=st.booleans())
def test_any_byte_changed_or_cut(make_pair, ramp, suffix, position, byte, cut):
    meta = make_pair(ramp[:4])
    path, pair = meta.with_name(f"x{suffix}"), (meta, meta.with_suffix(".sigmf-data"))
    if suffix == ".wav":
        wavfile.write(path, 8000, ramp[:4].view("f4"))
    elif suffix == ".npy":
        np.save(path, ramp[:4])
    elif suffix == ".sigmf.gz":
        with tarfile.open(path, "w:gz") as archive:
            for file in pair:
                archive.add(file, file.name)
    else:
        with zipfile.ZipFile(path, "w") as archive:
            for file in pair:
                archive.write(file, file.name)
    content = path.read_bytes()
    position %= len(content)
    path.write_bytes(content[:position] + (b"" if cut else bytes([byte]) + content[position + 1 :]))
    assert_reads_or_is_refused(path)
