"""The clocks of users' tables, without a model."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_drgp.common import records
from keras_drgp.common.clock import SECOND, State, Times, Timing
from keras_drgp.common.results import Simulation

DAY = 86400 * SECOND
DAYS = pd.date_range("2024-01-01", periods=60, freq="D")


def table(index):
    return pd.DataFrame({"x": np.arange(len(index), dtype=float)}, index)


def timing_of(index):
    return records.tables(table(index), table(index)).timing


def check(timing, index):
    records.tables(table(index), table(index), timing=timing)


@given(st.integers(1, 10**13), st.integers(0, 2 * 10**18))
def test_a_step_keeps_every_digit(step, first):
    timing = timing_of(pd.DatetimeIndex(first + step * np.arange(20)))
    assert (timing.step, timing.end) == (step, first + 19 * step)


@pytest.mark.parametrize("step", [1e-6, 1e-4, 1e-3, 0.1, 0.25, 3600])
def test_a_step_that_was_stored_as_a_difference_of_floats_is_restored(step):
    seconds = 1.7e9 + step * np.arange(100)
    assert Timing.from_seconds(np.median(np.diff(seconds)), seconds[-1]).step == round(step * SECOND)


@pytest.mark.parametrize(
    "index",
    [DAYS.as_unit("s"), DAYS.astype("timestamp[ms][pyarrow]"), DAYS.to_period(), pd.Index(DAYS.date)],
    ids=["seconds", "arrow", "periods", "dates"],
)
def test_an_index_is_the_same_clock_however_it_is_stored(index):
    assert timing_of(index) == timing_of(DAYS) and timing_of(index).step == DAY
    with pytest.raises(ValueError, match=r"even steps.*at row 9"):
        timing_of(index.delete(10))


def test_durations_and_early_dates_are_clocks():
    assert timing_of((DAYS - DAYS[0]).astype("duration[ms][pyarrow]")).step == DAY
    assert timing_of(pd.DatetimeIndex(np.arange("1500-01-01", "1500-02-01", dtype="M8[D]").astype("M8[s]"))).step == DAY


@pytest.mark.parametrize("step", ["50min", "57min", "72min", "4h"])
def test_another_step_is_refused_with_advice_that_works(step):
    timing, other = (pd.date_range("2024-01-01", periods=100, freq=each) for each in ("h", step))
    with pytest.raises(ValueError, match=r"fitted at a step of 1 h.*resample\('h'\)"):
        check(timing_of(timing), other)
    check(timing_of(timing), table(other).resample("h").mean().index)


def test_a_jittering_logger_keeps_its_step(rng):
    stamps = pd.to_datetime(1.7e9 + np.arange(300) + rng.uniform(-0.1, 0.1, 300), unit="s")
    timing = timing_of(stamps[:200])
    for length in (1, 2, 3, 10, 100):
        check(timing, stamps[200 : 200 + length])
    assert timing.follows(timing.end, Times(stamps[200:])) and not timing.follows(timing.end, Times(stamps[201:]))


def test_months_are_advised_as_months():
    months = pd.date_range("2020-01-01", periods=40, freq="MS")
    check(timing_of(months[:25]), months[25:27])
    with pytest.raises(ValueError, match=r"resample\('MS'\)"):
        check(timing_of(months), months[::3])


def test_business_days_go_on_over_a_weekend_and_are_not_days():
    days = pd.DatetimeIndex(pd.bdate_range("2024-01-01", periods=60).to_numpy())
    timing = timing_of(days[:20])
    for first in range(20, 26):
        for length in (1, 2, 3, 9):
            check(timing, days[first : first + length])
        assert timing.follows(Times(days[:first]).last, Times(days[first:]))
        assert not timing.follows(Times(days[:first]).last, Times(days[first + 1 :]))
    for fitted, other in ((days, DAYS), (DAYS, days)):
        with pytest.raises(ValueError, match="working time"):
            check(timing_of(fitted), other)


def test_records_of_two_steps_are_named():
    parts = [table(DAYS), table(DAYS[::2])]
    with pytest.raises(ValueError, match="Record 1 has a step of 2 days, but record 0 has a step of 1 days"):
        records.pairs(parts, parts)


def test_outputs_of_other_dates_are_not_scored():
    result = Simulation(np.zeros((10, 1)), np.ones((10, 1)), index=DAYS[:10])
    assert result.score(table(DAYS[:10])) == result.score(np.arange(10.0))
    with pytest.raises(ValueError, match="the simulation and `y` are 2 days apart"):
        result.score(table(DAYS[2:12]))


def test_only_dates_that_were_learned_from_count_as_seen():
    timing = timing_of(DAYS[10:20]).after(Times(DAYS[20:25])).after(Times(DAYS[40:50]))
    assert np.flatnonzero(timing.has_seen(Times(DAYS))).tolist() == [*range(10, 25), *range(40, 50)]
    assert len(timing.seen) == 2 and not timing.after(None).has_seen(Times(DAYS)).any()
    durations = DAYS - DAYS[0]
    assert not timing_of(durations).has_seen(Times(durations)).any()


@pytest.mark.parametrize("copied", [State.copy, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_state_keeps_its_notes(copied):
    state = State.at(np.arange(3.0), 1_700_000_000_000_000_001, (np.ones(3), np.ones((2, 1))))
    other = copied(state)
    assert other.nanoseconds == state.nanoseconds and len(other.pending[1]) == 2 and other.time == 1.7e9
    assert not np.shares_memory(other, state)
