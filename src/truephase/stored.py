"""Arrays as fields of records that are kept in JSON."""

import base64
import math
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, PlainSerializer, PlainValidator

_TYPES = ("<f8", "<i8", "|i1", "|b1", "<c16")


def _encode(values: NDArray[Any]) -> dict[str, Any]:
    values = values.astype(next(t for t in _TYPES if t[1] == values.dtype.kind), copy=False)
    record: dict[str, Any] = {"type": values.dtype.str, "shape": list(values.shape)}
    if values.ndim == 2 and len(values) > 1 and np.array_equal(values, values.T):
        record, values = record | {"symmetric": True}, values[np.tri(len(values), dtype=bool)]
    return record | {"base64": base64.b64encode(values.tobytes()).decode()}


def decoded(record: Any) -> NDArray[Any]:
    if isinstance(record, np.ndarray):
        return record
    try:
        kind = _TYPES[_TYPES.index(record["type"])]
        content = base64.b64decode(record["base64"], validate=True)
        values = np.frombuffer(content, kind)
        if not record.get("symmetric"):
            return values.reshape(record["shape"]).copy()
        size = (math.isqrt(8 * values.size + 1) - 1) // 2
        lower, whole = np.tri(size, dtype=bool), np.empty((size, size), kind)
        whole[lower] = whole.T[lower] = values
        return whole.reshape(record["shape"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError("not a stored array") from error


if TYPE_CHECKING:
    Stored: TypeAlias = NDArray[Any]
else:
    Stored = Annotated[Any, PlainValidator(decoded), PlainSerializer(_encode)]

RECORDS = ConfigDict(defer_build=True, ser_json_inf_nan="constants")
