"""What a change stream says about a version of a document, besides its text."""

import msgspec

Position = tuple[int, int]
"""An event's place in its table's history. Later events have greater ones."""

NO_POSITION: Position = (0, 0)


class Edit(msgspec.Struct, omit_defaults=True, gc=False):
    """The default describes an ordinary version. It is part of the worker's request format."""

    fields: tuple[int | None, ...] = ()
    """A hash of each text field, if there are several or one is missing.

    None stands for a field that is omitted because it is unchanged. The sketch is then ignored.
    """
    table: int = 0
    """A hash of the table's name, or zero if it is unknown."""
    position: Position = NO_POSITION
    truncates: bool = False
    table_name: str = ""
    old_id: str | None = None
    """For the create of a row whose key has changed: its former id, or "" if that is unknown."""
    new_id: str | None = None
    """For the delete of such a row."""
    elsewhere: bool = False
    """Another index judges this version. Of its sketch, only the fingerprint is given."""
    from_log: bool = False
    """Its source is PARTITION:OFFSET, and a retry repeats all later records of the partition."""
    if_known: bool = False
    """Every index is given it, and only one that knows its id or its former id judges it."""
