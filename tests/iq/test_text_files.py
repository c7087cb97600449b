"""CSV and other text, as people and programs save it."""

import codecs
import io
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from numpy.testing import assert_array_equal

from sdrwsn import InputError, InputWarning, open_iq
from sdrwsn.iq import text_reader

pytestmark = pytest.mark.filterwarnings("error::sdrwsn.InputWarning")

PAIRS = np.random.default_rng(2).integers(-64, 64, (60, 2)) / 64
X = PAIRS.view(complex)


def lines(template, rate=2.5e6):
    rows = enumerate(PAIRS.tolist())
    return "".join(template.format(n=n, t=n / rate, i=i, q=q) + "\n" for n, (i, q) in rows)


@pytest.fixture
def opened(tmp_path):
    def open_text(text, **options):
        (tmp_path / "x.cs16").write_bytes(text if isinstance(text, bytes) else text.encode())
        return open_iq(tmp_path / "x.cs16", **options)

    return open_text


@settings(
    max_examples=80,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(
    marks=st.sampled_from(
        [(",", "."), (", ", "."), *((gap, mark) for gap in (";", "\t", "   ") for mark in ".,")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    title=st.sampled_from(["", "Messung München, 3 dB", "# 12 µs", "% run 7;;", "Take 2\n"]),
    names=st.sampled_from([None, ("n", "I", "Q"), ("Index", "real", "imag"), ("k", "x", "y")]),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_any_way_of_saving_gives_the_same_samples(
    opened, monkeypatch, marks, encoding, newline, title, names, flags
):
    monkeypatch.setattr(text_reader, "_BLOCK_BYTES", 1024)
    (separator, decimal), (numbered, quoted, trailing, interrupted, ended) = marks, flags
    rows = [[str(n), *(str(v).replace(".", decimal) for v in row)] for n, row in enumerate(PAIRS)]
    written = [title] * bool(title)
    for row in [names] * bool(names) + rows:
        fields = [f'"{field}"' if quoted else field for field in row[not numbered :]]
        written.append(separator.join(fields) + separator * trailing)
    written[30:30] = ["", "# a remark, with 2 numbers: 1"] * interrupted
    text = "\n".join(written) + "\n" * ended
    with opened(text.replace("\n", newline).encode(encoding)) as file:
        assert_array_equal(file.read(), X)
        assert_array_equal(file.read(5, start=41), X[41:46])


@pytest.mark.parametrize(
    "text",
    [
        lines("{i}{q:+}i"),
        lines(" ({i:.8e}{q:+.8e}j)"),
        lines("{i} + {q}i"),
        lines("{i} {q:+}i"),
        lines("{n}\t{i}{q:+}j").replace(".", ","),
        lines("{i} + {q}im"),
        lines("({i},{q})"),
        lines("{{{i}, {q}}},"),
        lines("{i}, {q};"),
        lines("{n}: {i}, {q}"),
        "Qch,Ich\n" + lines("{q},{i}"),
        lines("[{i}, {q}]"),
        lines('"{i}","{q}"').replace(".", ","),
        lines("{i}|{q}").replace("-", "\N{MINUS SIGN}"),
        lines("2031-05-06 12:00:00.{n:06},{i},{q}"),
        lines("{i},{q},{n}"),
        lines("{n},{t},{i},{q}", rate=1),
        re.sub(r"-([\d.]+)", r"(\1)", lines("{i},{q}")).replace("5", "\N{FULLWIDTH DIGIT FIVE}"),
        "Q,I\n" + lines("{q},{i}"),
        "i,I,Q\n" + lines("{n},{i},{q}"),
        "sep=;\nIn-phase (V);gain;Quadrature (V)\n" + lines("{i};30;{q}"),
        ",0,1\n" + lines("{n},{i},{q}"),
        "0,1\n" + lines("{i},{q}"),
        '"im" "re"\n' + lines('"{n}" {q} {i}'),
        "I,Q\n" + lines("{i},{q}").replace("\n", "\nI,Q\n", 1),
        lines("{i}{q:+}i").replace("\n", ","),
        "\n".join(" ".join(map(str, row)) for row in PAIRS.T),
        "Title\n"
        + "\n".join(",".join(map(str, r)) for r in (["Q", *X.imag.flat], ["I", *X.real.flat])),
    ],
    ids=lambda text: text[:24],
)
def test_spellings(opened, text):
    with opened(text) as file:
        assert (file.sample_rate, file.datatype) == (None, "cf32_le")
        assert_array_equal(file.read(), X)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (lines("{t},{i},{q}"), 2.5e6),
        ("fs=1.2MHz fc=868MHz\n" + lines("{i},{q}"), 1.2e6),
        ("Sample rate [Msps];1,2\n" + lines("{i};{q}"), 1.2e6),
        ("% Fs 1.2 msps\n" + lines("{i},{q}"), 1.2e6),
        (lines("{n} {t:.9f} {i} {q}", 1.92e6), 1.92e6),
        ("Time (µs);I;Q\n" + lines("{t};{i};{q}", 0.25), 250e3),
        ("# time_ms I Q\n" + lines("{t} {i} {q}", 48), 48e3),
        ("time,I,Q\n" + lines("{n},{i},{q}"), None),
        ("Sample rate: 2.4 MS/s\n" + lines("{i},{q}"), 2.4e6),
        ("Sample Rate (kHz);62,5\n" + lines("{i};{q}"), 62.5e3),
        ("XDelta,1e-07\nPoints,60\nY\n" + lines("{i},{q}"), 1e7),
    ],
)
def test_the_rate_comes_from_a_title_or_the_times(opened, text, rate):
    with opened(text) as file:
        assert file.sample_rate == rate
        assert_array_equal(file.read(), X)


def test_several_channels_and_real_samples(opened):
    both = np.hstack([X, 1j * X.conj()])
    assert_array_equal(opened(lines("{i},{q},{q},{i}")).read(), both)
    assert_array_equal(opened("I0,I1,Q0,Q1\n" + lines("{i},{q},{q},{i}")).read(), both)
    assert_array_equal(opened(lines("{i}{q:+}j {q}{i:+}j")).read(), both)
    assert_array_equal(opened(lines("{i},{q}"), channels=2).read(), PAIRS)
    assert_array_equal(opened(lines("{i}\n{q}"), datatype="cf32").read(), X)
    for text in (lines("{i}"), "t,x\n" + lines("{t},{i}"), lines("{i}").replace(".", ",")):
        assert (opened(text).datatype, opened(text).read().tolist()) == ("rf32_le", X.real.tolist())


@pytest.mark.parametrize(
    ("text", "datatype", "expected"),
    [
        ("1024, -2048\n", None, 0.5 - 1j),
        ("1.024e+03 -2.048e+03\n", None, 0.5 - 1j),
        ("16384,-8192\n", None, 0.5 - 0.25j),
        ("192,64\n", None, 0.5 - 0.5j),
        ("1,-1\n", None, 1 - 1j),
        ("3+4i\n", None, 3 + 4j),
        ("1024, -2048\n", "cs16", (1 - 2j) / 32),
        ("1024, -2048\n", "cf32", 1024 - 2048j),
    ],
)
def test_whole_numbers_are_a_converters_counts(opened, text, datatype, expected):
    assert opened(text * 3, datatype=datatype).read().tolist() == [[expected]] * 3


def test_a_rising_column_may_be_samples(opened):
    ramp = np.arange(60)[:, None] / 8
    assert_array_equal(opened(lines("{t},-{t}", rate=8)).read(), ramp * (1 - 1j))
    assert_array_equal(opened(lines("{n},{t},{q}", rate=8)).read(), ramp + 1j * X.imag)
    text = lines("{t},{q}", rate=8)
    assert_array_equal(opened(text, datatype="cf32").read(), ramp + 1j * X.imag)
    with pytest.warns(InputWarning, match="taken for time.*--format cf32"):
        assert_array_equal(opened(text).read(), X.imag)


def test_a_long_row_and_a_silent_start(opened, monkeypatch):
    monkeypatch.setattr(text_reader, "_BLOCK_BYTES", 1 << 14)
    long = np.tile(X, (30, 1))
    row = io.BytesIO()
    np.savetxt(row, long.T, ["%g%+gi"] * len(long), ",", header="Take")
    assert_array_equal(opened(row.getvalue()).read(), long)
    assert_array_equal(opened("0\n" * 9000 + lines("{i}{q:+}i")).read(start=9000), X)
    monkeypatch.setattr(text_reader, "MAX_ROW_WISE_BYTES", 1 << 14)
    with pytest.raises(InputError, match="a line for each sample"):
        opened(row.getvalue())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (lines("{i},{q}") + "0.5,", {}, "line 61, '0.5,', is cut off"),
        (lines("{i},{q}") + "\nEnd of data\n", {}, "line 62.*footer"),
        ("0.5,1x\n" + lines("{i},{q}"), {}, "line 1.*title"),
        ("I,Q\n,0.5\n" + lines("{i},{q}"), {}, "line 2.*title"),
        (lines("30,{i}{q:+}i"), {}, "column 1 .* left out"),
        ("n/a,0.5\n" + lines("{i},{q}"), {}, "line 1.*title"),
        (lines("{i},{q}"), {"datatype": "cu8"}, "is text.*--format is ignored"),
        (lines("{t},{i},{q}").replace("2.36e-05", "5e-05"), {}, "times are uneven"),
    ],
)
def test_usable_damage_is_named(opened, text, options, message):
    with pytest.warns(InputWarning, match=message):
        assert_array_equal(opened(text, **options).read(), X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I,Q\n" + lines("{i},{q}") + "0.5,\n" + lines("{i},{q}"), "line 62, '0.5,', is not 2"),
        (lines("{i},{q}") + "1,2,3\n" + lines("{i},{q}"), "line 61"),
        (lines("{i},{q}") + "1,\0\0\0\n" + lines("{i},{q}"), "line 61"),
        (lines("{i},{q},{i}"), "3 columns.*--channels 3"),
        ("Magnitude,Phase\n" + lines("{i},{q}"), "magnitude and phase"),
        ('"1,204",17\n567,-3\n', "1.204 may be a fraction or thousands"),
        ("Notes on the field trial\nNothing was recorded.\n", "is text, but no columns"),
        (codecs.BOM_UTF16_LE + "I;Q\r\n".encode("utf-16-le"), "is text, but no columns"),
    ],
)
def test_unusable_text_is_refused_with_the_cause(opened, text, message):
    with pytest.raises(InputError, match=message):
        opened(text, datatype="cf32")


def test_a_column_of_numbers_that_cannot_be_read_is_not_dropped_in_silence(opened):
    with pytest.warns(InputWarning, match="column with '.*V' is taken for labels"):
        opened(lines("{i},{q}V")).close()
