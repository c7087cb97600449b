import json
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import sigmf
from support import complex_normal

from sdrwsn._errors import InputError, InputWarning
from sdrwsn.iq import annotation_spool
from sdrwsn.iq.reader import open_iq
from sdrwsn.iq.sigmf_writer import SigmfWriter


def start(tmp_path, **options):
    settings = {"sample_rate": 1e6, "frequency": 915e6, "channels": 1, **options}
    return SigmfWriter(tmp_path / "take", **settings)


@pytest.mark.filterwarnings("error:Found undeclared extensions")
@pytest.mark.parametrize("datatype", ["cf32_le", "cf64_be", "ci16_le", "cu8", "cu32_be", "ri8"])
def test_the_sigmf_package_validates_and_reads_the_same(tmp_path, datatype):
    samples = complex_normal(np.random.default_rng(2), 300, 3) / 5
    with start(tmp_path, channels=3, datatype=datatype, sample_rate=np.float32(5)) as writer:
        echoed = np.concatenate([writer.write(samples[:99]), writer.write(samples[99:], time=500)])
        writer.annotate(np.int64(510), 5, {"sdrwsn:source": np.int64(1)})
        writer.close({"sdrwsn:ber": np.float32(0.5)})
    theirs = sigmf.fromfile(writer.meta_path)
    theirs.validate()
    assert theirs.get_global_field("sdrwsn:ber") == 0.5
    np.testing.assert_allclose(theirs.read_samples(), echoed, atol=2e-7)
    np.testing.assert_array_equal(open_iq(writer.meta_path).read(), echoed)
    kept = samples if datatype[0] == "c" else samples.real
    np.testing.assert_allclose(echoed, kept, atol=2**-7 if "8" in datatype else 2**-15)


def test_integers_are_rounded_and_clipped(tmp_path):
    with start(tmp_path, datatype="ci8") as writer:
        writer.write(np.array([1 - 1j, 3 - 3j, complex(np.nan, np.inf), (0.6 - 0.4j) / 128]))
    assert np.fromfile(writer.data_path, "i1").tolist() == [127, -128, 127, -128, 0, 127, 1, 0]
    assert writer.clipped == 4


def test_jumps_gaps_and_retunes_read_back(tmp_path, ramp):
    with start(tmp_path) as writer:
        writer.write(ramp[:10], time=40)
        writer.write(ramp[10:20], time=50)
        writer.write(ramp[20:30], time=100)
        writer.write(ramp[:0], gap=True)
        writer.write(ramp[30:40])
        writer.retune(5.0)
        writer.write(ramp[40:])
        with pytest.raises(InputError, match="time"):
            writer.write(ramp, time=0)
    assert open_iq(writer.meta_path).segments == (
        (0, 20, 40, 915e6, False),
        (20, 10, 100, 915e6, True),
        (30, 10, 110, 915e6, True),
        (40, 60, 120, 5.0, False),
    )


@pytest.mark.parametrize("run_bytes", [100, 1 << 20])
def test_annotations_are_sorted_and_placed_in_the_file(tmp_path, ramp, monkeypatch, run_bytes):
    monkeypatch.setattr(annotation_spool, "_RUN_BYTES", run_bytes)
    spans = [(1040, 99), (500, 10), (140, 870), (0, 50), (90, 20), (1005, 0), (2000, 1), (120, 1)]
    with start(tmp_path) as writer:
        for time, count in spans:
            writer.annotate(time, count, {"core:label": f"at\n{time}"} if count else {})
        writer.write(ramp[:50], time=100)
        writer.write(ramp[50:], time=1000)
    annotations = json.loads(writer.meta_path.read_text())["annotations"]
    assert [tuple(annotation.values()) for annotation in annotations] == [
        (0, 10, "at\n90"),
        (20, 1, "at\n120"),
        (40, 20, "at\n140"),
        (55, 0),
        (90, 10, "at\n1040"),
    ]
    assert len(list(tmp_path.iterdir())) == 2


def test_nothing_is_overwritten_unasked(tmp_path, ramp):
    with start(tmp_path) as writer:
        writer.write(ramp)
    with pytest.raises(InputError, match="already exists"):
        start(tmp_path)
    with pytest.raises(InputError, match="core:datatype"):
        start(tmp_path, overwrite=True, global_fields={"core:datatype": "cu8"})
    assert writer.data_path.read_bytes() == ramp.tobytes()
    with start(tmp_path, overwrite=True) as writer:
        writer.write(ramp[:3])
    assert open_iq(writer.meta_path).samples == 3


def test_a_cut_between_samples_is_noticed(tmp_path, ramp):
    with start(tmp_path) as writer:
        writer.write(ramp)
    writer.data_path.write_bytes(ramp[:60].tobytes())
    with pytest.warns(InputWarning, match="480 of its 800 bytes"):
        open_iq(writer.meta_path)


def record_in_a_process(tmp_path, ending):
    script = """
        import os, resource, signal, numpy
        from sdrwsn.iq.sigmf_writer import SigmfWriter
        writer = SigmfWriter("take", sample_rate=1e6, frequency=None, channels=1)
        writer.write(numpy.arange(10))
        writer.write(numpy.arange(10, 30), time=50)
    """
    command = [sys.executable, "-c", textwrap.dedent(script) + ending]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    with pytest.warns(InputWarning, match="did not finish"):
        return result, open_iq(tmp_path)


def test_a_killed_recorder_leaves_its_samples_and_gaps(tmp_path):
    result, file = record_in_a_process(tmp_path, "os.kill(os.getpid(), signal.SIGKILL)")
    assert result.returncode == -signal.SIGKILL
    assert file.segments == ((0, 10, 0, None, False), (10, 20, 50, None, True))
    np.testing.assert_array_equal(file.read()[:, 0], np.arange(30))
    sigmf.fromfile(tmp_path / "take.sigmf-meta").validate()


def test_a_full_disk_is_named_and_leaves_whole_samples(tmp_path):
    ending = (
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4003, 4003))\n"
        "with writer: writer.write(numpy.arange(30, 900))"
    )
    result, file = record_in_a_process(tmp_path, ending)
    assert "after 500 samples, which can still be read: the disk is full" in result.stderr
    assert (tmp_path / "take.sigmf-data").stat().st_size == 4000
    np.testing.assert_array_equal(file.read()[:, 0], np.arange(500))
