"""Generated recordings read back, and damaged ones never raise anything but InputError."""

import contextlib
import gzip
import json
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from foreign_files import file_meta, file_meta_header, save_mat_7_3, sdriq
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy.io import savemat, wavfile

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


def with_detached_headers(path, samples):
    samples.tofile(path.with_suffix(""))
    path.write_bytes(file_meta_header(80, frequency=1e8) + file_meta_header(80, 1.0))


WRITERS = {
    "inline.dat": lambda path, x: path.write_bytes(file_meta(x, 8, frequency=1e8)),
    "detached.dat.hdr": with_detached_headers,
    "x.sdriq": lambda path, x: path.write_bytes(sdriq(range(40), 24)),
    "4.mat": lambda path, x: savemat(path, {"fs": 1e3, "x": x}, format="4"),
    "6.mat": lambda path, x: savemat(path, {"s": {"fs": 1e3, "x": x}, "note": "text"}),
    "7.mat": lambda path, x: savemat(path, {"fs": 1e3, "x": x}, do_compression=True),
    "7.3.mat": lambda path, x: save_mat_7_3(path, {"fs": 1e3, "x": x}),
    "x.npy": lambda path, x: np.save(path, x.view("f4").T),
    "x.npz": lambda path, x: np.savez(path, x=x, fs=1e3),
    "x.csv": lambda path, x: np.savetxt(
        path, np.c_[x.real, x.view("f4")], "%g", ",", header="t,I,Q"
    ),
    "x.txt": lambda path, x: np.savetxt(path, x.T, "%g", encoding="utf-16"),
    "x.cf32.gz": lambda path, x: path.write_bytes(gzip.compress(x.tobytes(), mtime=0)),
}


def damaged(content, rng):
    """Cut, or with bytes changed, lost or added, or with a field at its largest."""
    at, count = rng.integers(len(content)), rng.integers(1, 9)
    before, noise = content[:at], rng.bytes(count)
    return [
        before,
        before + noise[:1] + content[at + 1 :],
        before + noise + content[at + count :],
        before + b"\xff\xff\xff\x7f" + content[at + 4 :],
        before + content[at + count :],
        before + noise + content[at:],
    ][rng.integers(6)]


@pytest.mark.parametrize("name", WRITERS)
def test_damage_to_other_tools_files_is_refused_or_read_in_bounded_memory(tmp_path, ramp, name):
    path, rng, refused = tmp_path / name, np.random.default_rng(7), 0
    WRITERS[name](path, ramp[:20])
    content = path.read_bytes()
    assert open_iq(path).read().shape == (20, 1)
    tracemalloc.start()
    try:
        for _ in range(30):
            path.write_bytes(damaged(content, rng))
            try:
                with open_iq(path) as file:
                    assert file.read().shape == (file.samples, file.channels)
            except InputError as error:
                assert str(tmp_path) in str(error)  # noqa: PT017
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()
    assert refused
