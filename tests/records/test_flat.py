"""The shortcut agrees with Python's own decoder, or stands aside."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st

from stream_dedup.records._flat import decode_flat

WANTED = {b"a": "a", "é".encode(): "é"}
TEXTS = st.text('ab é€\x7f\x80"\\/\b\f\n\r\t\0\x1f', max_size=40)
RECORDS = st.builds(
    lambda members, is_ascii, indent: json.dumps(members, ensure_ascii=is_ascii, indent=indent),
    st.dictionaries(
        st.sampled_from(["a", "é", "b"]), TEXTS | st.none() | st.integers(0, 2**64), min_size=1
    ),
    st.booleans(),
    st.sampled_from([None, 1]),
)
DAMAGE = st.sampled_from([*'"\\{}[],:0-.e \n\0', "", "\\u", "\\u00G0", "\\ud83d", "\\/", "null"])


def shortcut(record):
    return decode_flat([record.encode()], WANTED, lambda _: None)[0]


def wanted_members(record):
    return {key: value for key, value in json.loads(record).items() if key in WANTED.values()}


@settings(max_examples=200)
@given(RECORDS)
def test_a_flat_record_takes_the_shortcut(record):
    assert shortcut(record) == wanted_members(record)


@given(RECORDS, DAMAGE)
def test_a_damaged_record_is_read_rightly_or_not_at_all(record, damage):
    for at in range(len(record) + 1):
        for rest in record[at:], record[at + 1 :], "":
            damaged = record[:at] + damage + rest
            if (members := shortcut(damaged)) is not None:
                assert members == wanted_members(damaged)
