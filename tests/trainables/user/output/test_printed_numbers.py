import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from thalweg.trainables.user.output.printed_numbers import UnreadableError, last_number, number_at
from thalweg.trainables.user.output.units import CommonUnit

FINITE = st.floats(allow_nan=False, allow_infinity=False)
ENDINGS = st.sampled_from(["", ".", ", acc=3", ",acc=3", " - acc: 3", ")", "]", "; 3", "\t3", "...", " (best 3)", "ms"])


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("12.75ms", 12.75, "ms"),
        ("12.75 ms per step", 12.75, "ms"),
        ("3.5it/s", 3.5, "it/s"),
        ("95.5%", 95.5, "%"),
        ("31.2dB", 31.2, "dB"),
        ("0.5 s=3", 0.5, ""),
        ("0.5 min loss: 3", 0.5, ""),
        ("0.5 val/loss: 3", 0.5, ""),
        ("0.5 runs/first", 0.5, ""),
        ("1,234.5", 1234.5, ""),
        ("1.234,5", 1234.5, ""),
        ("1,234,567", 1234567, ""),
        ("1'234.5", 1234.5, ""),
        ("1\u202f234,5", 1234.5, ""),
        ("1_000", 1000, ""),
        ("0,25", 0.25, ""),
        ("0,250", 0.25, ""),
        ("2,5e-3", 0.0025, ""),
        ("\u22120.5", -0.5, ""),
        ("1e\u22123", 0.001, ""),
        ("2.5D+01", 25, ""),
        ("1.e-3", 0.001, ""),
        ("1.5 x 10^-3", 0.0015, ""),
        ("1.5\u00d710⁻³", 0.0015, ""),
        ("1.5\u00d710³", 1500, ""),
        ("1.5B", 1.5e9, ""),
        ("512B", 512, "B"),
        ("1.2k", 1200, ""),
        ("3.5 M", 3.5e6, ""),
        ("1m30.5s", 90.5, "s"),
        ("1min 30s", 90, "s"),
        ("0:01:30.5", 90.5, "s"),
        ("9857/10000 (99%)", 0.9857, ""),
        ("0.25 ± 0.01 s", 0.25, "s"),
        ("0.25+0.01", 0.25, ""),
        ("tensor(0.25, grad_fn=<MeanBackward0>)", 0.25, ""),
        ("tensor([2.], device='cuda:0')", 2, ""),
        ("np.float64(1e-05)", 1e-5, ""),
        ("<tf.Tensor: shape=(), dtype=float32, numpy=0.25>", 0.25, ""),
        ("'0.25', 'epoch': '1'", 0.25, ""),
        ("-$1,200.50", -1200.5, ""),
        ("-Infinity", -math.inf, ""),
    ],
)
def test_a_number_is_read_whole(text, value, unit):
    number = number_at(text)
    assert (number.value, number.unit) == (value, unit)


@pytest.mark.parametrize(
    "text",
    [
        *("1,234", "1 234.5", "1.2.3", "0.25,0.3", "5,10,15", "0.2-0.3", "0.3/0.4", "1:30", "0x1F", "1e", "1e-"),
        *("1.0-100", "1+2j", "12ab34", "[0.9, 0.5]", "[0,25]", "array([0.9 0.5])", "1.#INF", "2^10", "1e99999"),
    ],
)
def test_what_is_not_exactly_one_number_is_quoted(text):
    with pytest.raises(UnreadableError) as error:
        number_at(text)
    assert f"'{text}'" in str(error.value)


@given(FINITE, st.sampled_from(["{!r}", "{:e}", "{:.3E}", "{:+.4f}", "{:.12g}"]), ENDINGS)
def test_any_float_in_any_format_comes_back(value, style, ending):
    text = style.format(value)
    assert number_at(f"loss={text}{ending}", 5).value == float(text)


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", "'.", "_.", "\u00a0,"]), ENDINGS)
def test_grouped_digits_come_back(value, marks, ending):
    text = f"{value:,.2f}".translate(str.maketrans(",.", marks))
    assert number_at(text + ending).value == float(f"{value:.2f}")


@given(st.text("0123456789.,-+eE_' :/", max_size=12))
def test_reading_never_stops_inside_a_number(text):
    with contextlib.suppress(UnreadableError):
        if number := number_at(text):
            rest = text[number.end :]
            assert not rest[:1].isdigit()
            assert not (rest[:1] in ".,-+eE_':/" and rest[1:2].isdigit())


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("epoch 3: 12.75ms", 12.75),
        ("total 1,234.5", 1234.5),
        ("0.25 at 2026-01-02 12:30:01,123 with v2 of torch 2.1.0, saved as 3.pt", 0.25),
        ("INFO:root:-0.5", -0.5),
        ("loss 0.25 [rank: 0] saved", 0.25),
        ("10 123.5", 123.5),
        ("3,0.9,0.25", 0.25),
    ],
)
def test_the_last_number(line, value):
    assert last_number(line).value == value


def test_workers_bring_scores_to_the_unit_that_the_run_saw_first(tmp_path):
    assert CommonUnit().convert(900, "ms", tmp_path) == 900
    assert CommonUnit().convert(1.2, "s", tmp_path) == pytest.approx(1200)
    with pytest.raises(ValueError, match="3 MB cannot be compared with earlier scores in ms"):
        CommonUnit().convert(3, "MB", tmp_path)
    speed = CommonUnit()
    assert [speed.convert(2, unit, None) for unit in ("MB/s", "GB/s")] == [2, 2000]
