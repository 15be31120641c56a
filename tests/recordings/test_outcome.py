import pytest

from nestrack.errors import NestrackError
from nestrack.recordings.outcome import Answered, Outcome, settled


def answer(index, values="", status="ok", **more):
    reply = {"index": index, "mean": {}, "status": status, **more}
    return Answered(index, {"values": dict.fromkeys(values, 1)}, reply)


def failure(*answers):
    outcome = Outcome("abc")
    for item in answers:
        outcome.add(item)
    return outcome.failure()


def test_withdrawn_rows_are_marked_also_across_a_refusal():
    refused = Answered(0, {}, {"code": "late"})
    answers = [*map(answer, range(1, 6)), refused, answer(6, withdrawn=[3, 4, 5])]
    marks = [(item.line, item.withdrawn) for item in settled(answers)]
    assert marks == [(line, line in (3, 4, 5)) for line in (1, 2, 3, 4, 5, 0, 6)]


def test_the_rows_before_a_fault_are_not_held_back():
    def answers():
        yield answer(1)
        raise NestrackError("damaged")

    results = settled(answers())
    assert next(results).line == 1
    with pytest.raises(NestrackError):
        next(results)


def test_rows_without_readings_do_not_hide_a_failure():
    aside = answer(1, "a", "outlier", set_aside=["a"])
    assert "(2 of 3) readings were set aside" in failure(
        aside, aside, answer(1, "a"), *[answer(1)] * 9
    )
    assert "lost for most rows (2 of 3)" in failure(answer(1), *[answer(1, "a", "lost")] * 2)


def test_one_broken_sensor_among_good_ones_is_no_failure():
    assert failure(answer(1, "abc", "outlier", set_aside=["a"])) is None
