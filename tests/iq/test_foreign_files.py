"""File Meta, SDRangel and gzip, and telling every format from raw samples.

tests/blocks/test_gnuradio_real.py has File Meta as GNU Radio itself writes it.
"""

import bz2
import gzip
import io
import json
import lzma
import pickle
import shutil
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from foreign_files import file_meta, file_meta_header, sdriq
from numpy.testing import assert_array_equal
from scipy.io import savemat, wavfile
from typer.testing import CliRunner

from sdrwsn import InputError, InputWarning, open_iq
from sdrwsn.cli.app import app
from sdrwsn.iq import inflating

pytestmark = pytest.mark.filterwarnings("error::sdrwsn.InputWarning")

LEVELS = np.random.default_rng(3).integers(-2048, 2048, 200)
X = (LEVELS / 2048).view(complex)[:, None]


def written(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def zipped(name):
    def save(stream):
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(name, "<x/>")

    return written(save)


CONTENTS = {
    "GNU Radio File Meta": file_meta(X),
    "SDRangel": sdriq(LEVELS * 4096, 24),
    "MATLAB": written(lambda stream: savemat(stream, {"x": X})),
    "NumPy": written(lambda stream: np.save(stream, X.T)),
    "WAV": written(lambda stream: wavfile.write(stream, 8000, X.view(float))),
    "text": written(lambda stream: np.savetxt(stream, LEVELS.reshape(-1, 2), "%d", ", ")),
}


@pytest.fixture
def stored(tmp_path):
    def store(content, name="take.cf32"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return store


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("container", CONTENTS)
def test_info_and_convert_go_by_content(stored, tmp_path, container, packed):
    path = str(stored(gzip.compress(CONTENTS[container]) if packed else CONTENTS[container]))
    facts = json.loads(CliRunner().invoke(app, ["info", path, "--rate", "1e3", "--json"]).stdout)
    assert (facts["container"], facts["samples"]) == (container + " in gzip" * packed, 100)
    CliRunner().invoke(app, ["convert", path, str(tmp_path / "copy.sigmf"), "--rate", "1e3"])
    assert_array_equal(open_iq(tmp_path / "copy.sigmf").read(), X)


@pytest.mark.parametrize("container", ["GNU Radio File Meta", "SDRangel", "MATLAB", "text"])
def test_a_format_that_contradicts_the_file_is_warned_of(stored, container):
    with pytest.warns(InputWarning, match=container):
        open_iq(stored(CONTENTS[container]), datatype="cu8")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (zipped("take.cf32"), "zip archive"),
        (zipped("[Content_Types].xml"), "xlsx"),
        (lzma.compress(X.tobytes(), preset=0), "xz"),
        (lzma.compress(X.tobytes(), lzma.FORMAT_ALONE, preset=0), "LZMA"),
        (json.dumps([[0.5, -0.25]] * 9).encode(), "JSON list"),
        (bz2.compress(X.tobytes()), "bzip2"),
        (gzip.compress(gzip.compress(X.tobytes())), "gzip more than once"),
        (written(lambda stream: h5py.File(stream, "w").close()), "HDF5"),
        (written(lambda stream: h5py.File(stream, "w", userblock_size=512).close()), "HDF5"),
        (pickle.dumps(X), "pickle"),
        (b"\x89PNG\r\n\x1a\n" + bytes(40), "PNG"),
        (b"<!DOCTYPE html>\n<title>404</title>", "HTML"),
        (json.dumps({"iq": LEVELS.tolist()}, indent=1).encode(), "JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_refused_by_name(stored, content, name):
    for options in ({}, {"datatype": "cs16"}):
        with pytest.raises(InputError, match=f"cf32: is .*{name}"):
            open_iq(stored(content), **options)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "f4"])
def test_raw_samples_of_any_level_stay_raw(stored, dtype):
    rng = np.random.default_rng(5)
    for offset in (0, 10, 50):
        for level in (0, 0.5, 3, 12, 25, 100):
            values = rng.normal(offset + 127.5 * (dtype == "u1"), level, 4096)
            path = stored(values.astype(int).astype(dtype).tobytes())
            assert open_iq(path, datatype="cu8").samples == path.stat().st_size // 2


def test_an_archive_under_any_name(make_pair, ramp, tmp_path):
    make_pair(ramp, "pair/take")
    for kind in ("zip", "tar", "gztar"):
        archive = shutil.make_archive(tmp_path / "packed", kind, tmp_path / "pair")
        assert_array_equal(open_iq(shutil.move(archive, tmp_path / "x.cu8")).read(), ramp)


@pytest.mark.parametrize("bits", [16, 24])
def test_sdriq(stored, bits):
    content = sdriq(LEVELS * 2 ** (bits - 12), bits, frequency=10_489_750_000)
    with open_iq(stored(content), datatype="cs32" if bits == 24 else None) as file:
        assert (file.sample_rate, file.frequency) == (384e3, 10_489_750_000)
        assert_array_equal(file.read(), X)
    path = stored(b"\x01" + content[1:])
    with pytest.raises(InputError, match="SDRangel header fails its CRC; pass --rate"):
        open_iq(path)
    with pytest.warns(InputWarning, match="CRC"):
        assert_array_equal(open_iq(path, sample_rate=1e3).read(), X)


def test_file_meta_of_older_gnu_radio(stored):
    path = stored(file_meta(X, frequency=433e6, link=b"\x07"))
    assert open_iq(path).segments == ((0, 100, 0, 433e6, False),)
    assert open_iq(path, frequency=5).segments[0].frequency == 5
    assert_array_equal(open_iq(path).read(), X)


@pytest.mark.parametrize(
    ("last_header", "message"),
    [
        (file_meta_header(0, 2e-4), "unfinished"),
        (file_meta_header(2**63, 2e-4), "cut off"),
        (file_meta_header(800, 2e-4, rate=1e6), "rate changes to 1000000.0 Hz at sample 100"),
    ],
    ids=["killed", "cut", "rate"],
)
def test_file_meta_with_usable_faults(stored, last_header, message):
    data = X.astype("<c8").tobytes()
    stored(file_meta_header(800) + last_header, "detached.dat.hdr")
    for path in (stored(file_meta(X) + last_header + data), stored(data * 2, "detached.dat")):
        with pytest.warns(InputWarning, match=message):
            assert_array_equal(open_iq(path).read(), np.vstack([X, X]))


def test_unusable_file_meta(stored):
    with pytest.raises(InputError, match=r"File Meta headers, but .*lost\.dat, are missing"):
        open_iq(stored(file_meta_header(8), "lost.dat.hdr"))
    with pytest.raises(InputError, match=r"File Meta headers are damaged \(at byte 158"):
        open_iq(stored(file_meta_header(8) + bytes(400)))
    with pytest.raises(InputError, match=r"File Meta headers are damaged \(at byte 0"):
        open_iq(stored(file_meta(X)[3:]))


def test_gzip_takes_its_inner_name(stored, tmp_path):
    raw = (LEVELS * 16).astype("<i2").tobytes()
    members = gzip.compress(raw[:33]) + gzip.compress(b"") + gzip.compress(raw[33:]) + bytes(9)
    with gzip.open(tmp_path / "g7_868.3M_1024k.cs16.gz", "wb") as file:
        file.write(raw)
    renamed = (tmp_path / "g7_868.3M_1024k.cs16.gz").rename(tmp_path / "download")
    for path in (renamed, stored(members, "g7_868.3M_1024k.cs16.GZ")):
        with open_iq(path) as file:
            assert (file.sample_rate, file.frequency) == (1024e3, 868.3e6)
            assert_array_equal(file.read(), X)


def test_a_sigmf_dataset_in_gzip(make_pair, ramp, stored):
    meta = make_pair(ramp)
    meta.with_suffix(".sigmf-data").unlink()
    for path in (stored(gzip.compress(ramp.tobytes()), "take.sigmf-data.gz"), meta):
        assert (open_iq(path).sample_rate, open_iq(path).read().tolist()) == (1e6, ramp.tolist())


def test_damaged_gzip(stored):
    content = gzip.compress(X.astype("<c8").tobytes())
    with pytest.warns(InputWarning, match="cut off"):
        samples = open_iq(stored(content[:-60])).read()
    assert len(samples) > 50
    assert_array_equal(samples, X[: len(samples)])
    with pytest.raises(InputError, match=r"damaged.*incorrect data check"):
        open_iq(stored(content[:-8] + bytes(8)))


def test_gzip_is_read_from_anywhere(stored, monkeypatch):
    for name, value in (("_BLOCK_BYTES", 100), ("_MARK_EVERY_BYTES", 100), ("_MAX_MARKS", 8)):
        monkeypatch.setattr(inflating, name, value)
    samples = np.arange(3000, dtype="<c8")
    with open_iq(stored(gzip.compress(samples.tobytes()))) as file:
        for start in np.random.default_rng(6).integers(0, 3000, 40).tolist():
            assert_array_equal(file.read(90, start)[:, 0], samples[start : start + 90])


def test_padding_streams_up_to_its_limit(stored, monkeypatch):
    monkeypatch.setattr(inflating, "_JUDGED_AFTER_BYTES", 4 << 20)
    mebibyte = gzip.compress(bytes(1 << 20))
    path = stored(mebibyte * 32)
    tracemalloc.start()
    with open_iq(path) as file:
        assert (file.samples, file.read(1, file.samples - 1)) == (4 << 20, 0)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 4 << 20
    with pytest.raises(InputError, match=r"about 9 GiB, and the limit .* is 8 GiB"):
        open_iq(stored(mebibyte * 9 * 1024))
    with pytest.raises(InputError, match="the limit for such text is 32 MiB"):
        open_iq(stored(gzip.compress(b"0,0\n" * (1 << 18)) * 33))
