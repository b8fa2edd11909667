"""Overrule a running monitor, through its API."""

import http.client
import json
import ssl
from contextlib import closing
from datetime import datetime
from typing import Any
from urllib.parse import quote, urlsplit

from truephase.errors import InputError, suggestion
from truephase.formats.files import FilePath
from truephase.measurements.overrides import ACTIONS

_TIMEOUT_S = 30.0  # The console waits while the storage process starts again.


def override(
    console: str,
    action: str = "list",
    subject: str | None = None,
    *,
    until: str | datetime | None = None,
    note: str = "",
    token: str | None = None,
    ca_file: FilePath | None = None,
) -> list[dict[str, Any]]:
    """Give, undo or list the overrides of a running monitor; see `docs/live.md`.

    Args:
        console: the address of a feeder's console, such as "http://127.0.0.1:8000/".
        action: "accept", "maintenance", "stop-repair", "resume-repair", "undo" or "list".
        subject: a PMU's name, or for "undo" an override's ID. Without one, a repair is stopped or
            resumed for every PMU.
        until: when it ends. A time without a zone is in UTC.
        note: the reason, for the record.
        token: the monitor's.
        ca_file: a PEM certificate to trust, in place of the system's.

    Returns:
        The override that was given or undone, or all of them, as `/api/overrides` gives them.

    Raises:
        InputError: the monitor cannot be reached, or refuses.

    Example:
        >>> truephase.override("http://127.0.0.1:8000", "approve", "P820")
        Traceback (most recent call last):
        truephase.errors.InputError: ...
    """
    known = (*ACTIONS, "undo", "list")
    if action not in known:
        raise InputError(
            f"{action!r} is no action.{suggestion(action, known)} Use one of {', '.join(known)}."
        )
    route, body = "api/overrides", None
    if action == "undo":
        if not subject:
            raise InputError("undo: it needs an override's ID. The action 'list' shows them.")
        route, body = f"{route}/{quote(subject, safe='')}/undo", "{}"
    elif action != "list":
        ends = until.isoformat() if isinstance(until, datetime) else until
        body = json.dumps({"action": action, "pmu": subject, "until": ends, "note": note})
    try:
        status, content = _ask(console, route, body, token, ca_file)
        answer = json.loads(content)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"{console}: no monitor answers ({error}). Give the address that it printed for its "
            "console; for a certificate of your own, add --ca-file."
        ) from error
    if status >= 300:
        raise InputError(f"{console}: {_refusal(status, answer)}")
    return answer if isinstance(answer, list) else [answer]


def _ask(
    console: str, route: str, body: str | None, token: str | None, ca_file: FilePath | None
) -> tuple[int, bytes]:
    """It uses no proxy and follows no redirect, so the token goes to that address alone."""
    parts = urlsplit(console if "://" in console else f"http://{console}")
    host = parts.hostname or "127.0.0.1"
    if parts.scheme == "https":
        context = ssl.create_default_context(cafile=ca_file)
        link: Any = http.client.HTTPSConnection(
            host, parts.port, timeout=_TIMEOUT_S, context=context
        )
    else:
        link = http.client.HTTPConnection(host, parts.port, timeout=_TIMEOUT_S)
    headers = {"Content-Type": "application/json"}
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    with closing(link):
        link.request("POST" if body else "GET", f"{parts.path.rstrip('/')}/{route}", body, headers)
        answer = link.getresponse()
        return answer.status, answer.read()


def _refusal(status: int, answer: Any) -> str:
    detail = answer.get("detail") if isinstance(answer, dict) else answer
    if status == 401:
        return "the token is missing or wrong. Set TRUEPHASE_TOKEN to the monitor's."
    if detail == "Not Found":
        return "it has no such feeder. With several, end the address with /feeders/NAME."
    if isinstance(detail, list):
        return " ".join(f"{own['loc'][-1]}: {own['msg']}. Correct it." for own in detail)
    return str(detail)
