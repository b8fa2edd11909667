"""Arrays as fields of records that are kept in JSON."""

import base64
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, PlainSerializer, PlainValidator

_TYPES = ("<f8", "<i8", "|i1", "|b1", "<c16")


def _encode(values: NDArray[Any]) -> dict[str, Any]:
    values = values.astype(next(t for t in _TYPES if t[1] == values.dtype.kind), copy=False)
    content = base64.b64encode(values.tobytes()).decode()
    return {"type": values.dtype.str, "shape": list(values.shape), "base64": content}


def _decode(record: Any) -> NDArray[Any]:
    if isinstance(record, np.ndarray):
        return record
    try:
        kind = _TYPES[_TYPES.index(record["type"])]
        content = base64.b64decode(record["base64"], validate=True)
        return np.frombuffer(content, kind).reshape(record["shape"]).copy()
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError("not a stored array") from error


if TYPE_CHECKING:
    Stored: TypeAlias = NDArray[Any]
else:
    Stored = Annotated[Any, PlainValidator(_decode), PlainSerializer(_encode)]

RECORDS = ConfigDict(defer_build=True, ser_json_inf_nan="constants")
