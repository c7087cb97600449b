import hashlib
import json
import os
import tracemalloc

import numpy as np
import pytest
import sigmf

from sdrwsn._errors import InputError, InputWarning
from sdrwsn.iq import sigmf_json
from sdrwsn.iq.reader import open_iq

pytestmark = pytest.mark.filterwarnings("error::sdrwsn._errors.InputWarning")

WIDE = [f"{kind}_{order}e" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in "lb"]


@pytest.mark.parametrize("datatype", [f + rest for f in "rc" for rest in [*WIDE, "i8", "u8"]])
def test_every_datatype_reads_as_in_the_sigmf_package(make_pair, datatype):
    rng = np.random.default_rng(1)
    data = rng.bytes(640)
    if datatype[1] == "f":
        order = "<" if datatype.endswith("le") else ">"
        data = rng.normal(size=80).astype(f"{order}f{int(datatype[2:4]) // 8}").tobytes()
    path = make_pair(data, datatype=datatype, num_channels=2)
    file = open_iq(path)
    assert (file.datatype, file.read().dtype) == (datatype, np.complex64)
    np.testing.assert_allclose(file.read(), sigmf.fromfile(path).read_samples(), atol=2e-7)


def test_every_way_to_name_a_pair(make_pair, ramp):
    meta = make_pair(ramp, "run/v1.2")
    for path in (meta, meta.with_suffix(".sigmf-data"), meta.with_suffix(""), meta.parent):
        np.testing.assert_array_equal(open_iq(str(path)).read(), ramp)


def test_ranges_and_chunks(make_pair, ramp):
    with open_iq(make_pair(ramp)) as file:
        np.testing.assert_array_equal(file.read(30, start=80), ramp[80:])
        assert file.read(0).shape == file.read(5, start=999).shape == (0, 1)
        assert [len(chunk) for chunk in file.chunks(40)] == [40, 40, 20]
        np.testing.assert_array_equal(np.concatenate(list(file.chunks(7))), ramp)
        with pytest.raises(InputError, match="start"):
            file.read(start=-1)
    with pytest.raises(InputError, match="closed"):
        file.read()


def test_options_win_over_metadata(make_pair, ramp):
    path = make_pair(ramp, datatype="cf32", sample_rate=0, captures=[{"frequency": 5}])
    file = open_iq(path, datatype="cf32", sample_rate=8, frequency=0, channels=2)
    assert (file.sample_rate, file.frequency, file.samples) == (8, 0, 50)


def test_headers_add_up_in_a_non_conforming_dataset(make_pair, ramp, tmp_path):
    stored = b"HEAD!" + ramp[:40].tobytes() + b"hdr" + ramp[40:].tobytes() + b"the trailer"
    (tmp_path / "other.dat").write_bytes(stored)
    captures = [{"sample_start": 0, "header_bytes": 5}, {"sample_start": 40, "header_bytes": 3}]
    file = open_iq(make_pair(b"", captures=captures, dataset="other.dat", trailing_bytes=11))
    np.testing.assert_array_equal(file.read(), ramp)
    np.testing.assert_array_equal(file.read(4, start=38), ramp[38:42])
    assert file.segments == ((0, 100, 0, None, False),)


@pytest.mark.parametrize("first", [1000, 0])
def test_indices_with_and_without_the_offset(make_pair, ramp, first):
    captures = [{"sample_start": first}, {"sample_start": first + 30, "frequency": 7}]
    file = open_iq(make_pair(ramp, captures=captures, offset=1000))
    assert file.segments == ((0, 30, 1000, None, False), (30, 70, 1030, 7, False))


def test_gaps_and_retunes(make_pair, ramp):
    captures = [
        {"sample_start": 0, "global_index": 500, "frequency": 1e6},
        {"sample_start": 10, "global_index": 510, "frequency": 1e6},
        {"sample_start": 20, "global_index": 600, "frequency": 1e6},
        {"sample_start": 50, "frequency": 1e6, "sdrwsn:gap": True},
        {"sample_start": 70},
        {"sample_start": 100, "global_index": 9000},
    ]
    assert open_iq(make_pair(ramp, captures=captures)).segments == (
        (0, 20, 500, 1e6, False),
        (20, 30, 600, 1e6, True),
        (50, 20, 630, 1e6, True),
        (70, 30, 650, None, False),
    )


def test_stream_time_never_runs_backwards(make_pair, ramp):
    captures = [{"sample_start": 0, "global_index": 50}, {"sample_start": 60, "global_index": 0}]
    with pytest.warns(InputWarning, match="backwards"):
        file = open_iq(make_pair(ramp, captures=captures))
    assert file.segments[1] == (60, 40, 110, None, True)


@pytest.mark.parametrize(
    ("kept_bytes", "extra"),
    [
        (403, {}),
        (400, {"captures": [{"sample_start": 0}, {"sample_start": 80}]}),
        (400, {"annotations": [{"sample_start": 40, "sample_count": 20}]}),
    ],
)
def test_cut_off_dataset(make_pair, ramp, kept_bytes, extra):
    with pytest.warns(InputWarning, match="cut off"):
        file = open_iq(make_pair(ramp.tobytes()[:kept_bytes], **extra))
    np.testing.assert_array_equal(file.read(), ramp[:50])


def test_checksum(make_pair, ramp):
    stored = hashlib.sha512(ramp).hexdigest().upper()
    open_iq(make_pair(ramp, sha512=stored)).verify()
    with pytest.raises(InputError, match=r"take\.sigmf-data: sha512 mismatch"):
        open_iq(make_pair(ramp * 2, sha512=stored)).verify()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_metadata_saved_on_windows(make_pair, ramp, encoding):
    path = make_pair(ramp, author="NAME")
    path.write_bytes(path.read_text().replace("NAME", "Zoë").replace("\n", "\r\n").encode(encoding))
    assert open_iq(path).metadata["global"]["core:author"] == "Zoë"


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"datatype": "cf16_le"}, "cf16_le.*--format"),
        ({"datatype": "cf32"}, "core:datatype"),
        ({"datatype": "cf32_lexx"}, "core:datatype"),
        ({"sample_rate": float("nan")}, "core:sample_rate"),
        ({"sample_rate": 10**400}, "core:sample_rate"),
        ({"sample_rate": "1e6"}, "core:sample_rate"),
        ({"num_channels": 10**9}, "core:num_channels.*256"),
        ({"captures": [{"sample_start": -1}]}, "core:sample_start in capture 0"),
        ({"dataset": "../take.sigmf-data"}, "bare name"),
        ({"trailing_bytes": 800}, "empty"),
    ],
)
def test_bad_metadata_is_named(make_pair, ramp, fields, message):
    with pytest.raises(InputError, match=f"take.*{message}"):
        open_iq(make_pair(ramp, **fields))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "ends too early"),
        (b'{"global": {},\n\n "captures": [1,]}', "line 3"),
        (b'{"global": "\xe9"}', "UTF-8"),
        (b'{"global": ' + b"[" * 100_000, "nested"),
        (b"{}", "global must be a JSON object"),
    ],
    ids=range(5),
)
def test_bad_json_is_named(make_pair, ramp, text, message):
    path = make_pair(ramp)
    path.write_bytes(text)
    with pytest.raises(InputError, match=message):
        open_iq(path)


def test_a_link_out_of_the_folder_is_followed_only_when_named(make_pair, ramp):
    outside = make_pair(ramp, "outside/x").with_suffix(".sigmf-data")
    meta = make_pair(b"", "inside/x")
    link = meta.with_suffix(".sigmf-data")
    link.unlink()
    link.symlink_to(outside)
    for path in (meta, meta.parent):
        with pytest.raises(InputError, match="outside its folder"):
            open_iq(path)
    assert open_iq(link).samples == 100


@pytest.mark.parametrize("batch_characters", [1, 37, 5000])
def test_streamed_json_equals_the_json_module(make_pair, ramp, monkeypatch, batch_characters):
    monkeypatch.setattr(sigmf_json, "_BATCH_CHARACTERS", batch_characters)
    monkeypatch.setattr(sigmf_json, "MAX_DECODED_CHARACTERS", 4000)
    annotations = [
        {"sample_start": 0, "label": 'é"},]' * (n % 40), "x:y": n / 7} for n in range(99)
    ]
    path = make_pair(ramp, annotations=annotations)
    expected = json.loads(path.read_text())
    metadata = open_iq(path).metadata
    packed = metadata["annotations"]
    assert not isinstance(packed, list)
    assert {**metadata, "annotations": list(packed)} == expected
    assert packed[-60:70:3] == expected["annotations"][-60:70:3]


def test_oversized_metadata_is_refused(make_pair, ramp, monkeypatch):
    path = make_pair(ramp, description="x" * 9000)
    monkeypatch.setattr(sigmf_json, "MAX_DECODED_CHARACTERS", 4000)
    with pytest.raises(InputError, match="global fields and captures"):
        open_iq(path)
    os.truncate(path, 513 << 20)
    with pytest.raises(InputError, match="512 MiB"):
        open_iq(path)


def test_chunks_of_a_large_file_take_little_memory(make_pair):
    path = make_pair(b"")
    os.truncate(path.with_suffix(".sigmf-data"), 64 << 20)
    tracemalloc.start()
    count = sum(len(chunk) for chunk in open_iq(path).chunks())
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 8 << 20
    assert peak_bytes < 8 << 20
