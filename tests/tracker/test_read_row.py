"""The short path through `read_row` agrees with the `Row` model on every input."""

import math
from types import MappingProxyType

from hypothesis import given, settings
from hypothesis import strategies as st

from nestrack import RowError
from nestrack.rows import read_row

EDGES = [None, True, 0, -1, 2**63 - 1, 2**63, 10**400, 1.0, 1.5, math.inf, math.nan, "", "1", []]
NAMES = st.sampled_from(["y", "x", "", "é", "\ud800", "n" * 256, "n" * 257, "n" * 1025, 3])
ANYTHING = st.sampled_from(EDGES)
ROWS = st.fixed_dictionaries(
    {"values": st.dictionaries(NAMES, st.floats() | ANYTHING, max_size=2)},
    optional={"seq": st.integers(0, 9) | ANYTHING, "source": NAMES, "t": st.floats() | ANYTHING},
)


def outcome(data):
    try:
        return repr(read_row(data))
    except RowError:
        return "refused"


@settings(max_examples=1500, derandomize=True, deadline=None)
@given(ROWS)
def test_a_dict_is_read_as_any_other_mapping_is(row):
    assert outcome(row) == outcome(MappingProxyType(row))


def test_the_canonical_form_is_sorted_and_has_no_missing_values():
    row = read_row({"values": {"z": 2, "y": None, "a": 0.5}, "t": 3, "source": "", "seq": 0})
    assert repr(row.canonical) == "{'seq': 0, 't': 3.0, 'values': {'a': 0.5, 'z': 2.0}}"
