"""A faster `dataclasses.replace`, for records that are copied many times in each keyframe."""

from typing import TYPE_CHECKING, Any

__all__ = ["replace"]

if TYPE_CHECKING:  # so that the changed fields are checked against the record's
    from dataclasses import replace
else:

    def replace(record: Any, **changes: Any) -> Any:
        """Copy a record with changes. This skips `__init__`, so it must have no `__post_init__`."""
        copy, values = object.__new__(type(record)), vars(record) | changes
        if len(values) > len(record.__dataclass_fields__):  # leave out the cached properties
            values = {name: values[name] for name in record.__dataclass_fields__}
        object.__setattr__(copy, "__dict__", values)
        return copy
