"""Everything that a monitor is told, from options or from its configuration file."""

import re
import ssl
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from truephase.clocks.method import Settings
from truephase.errors import InputError, suggestion
from truephase.live.service import readable
from truephase.live.transport.addresses import Source, host_and_port, is_loopback
from truephase.measurements.overrides import OF_ONE_PMU, Override
from truephase.measurements.site import read_toml

BOUND_LIMIT_US = 500.0
"""Simulated: sound feeders reach 130 us with micro-PMUs and currents, and 400 us with noisy PMUs or
with voltages alone."""

_LEAST_TOKEN = 16
_Several = Annotated[
    tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v or ())
]
_FLAGS = {
    "id_code": "--id",
    "wait_s": "--wait",
    "sources": "--source",
}


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FeederOptions(_Table):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w-]{0,63}$")]
    sources: Annotated[_Several, Field(min_length=1)]
    out: Path
    site: Path | None = None
    meters: Path | None = None
    status: Path | None = None
    calibration: Path | None = None
    frequency_hz: Annotated[float, Field(ge=10, le=1000)] | None = None
    publish: _Several = ()
    id_code: Annotated[int, Field(ge=0, le=65535)] = 1
    window_s: float = 1.0
    false_alarm_rate: float = 1e-4
    wait_s: Annotated[float, Field(gt=0, le=60)] = 0.25
    meters_stale_s: Annotated[float, Field(gt=0)] = 26 * 3600.0
    """Most utilities collect readings at least daily."""
    mark_only: bool = False
    bound_limit_us: Annotated[float, Field(gt=0)] = BOUND_LIMIT_US

    @property
    def settings(self) -> Settings:
        return Settings(window_s=self.window_s, false_alarm_rate=self.false_alarm_rate)

    def in_effect(self, overrides: Sequence[Override]) -> tuple[Override, ...]:
        """Return the overrides to go by. To mark only is to stop every repair for good."""
        if not self.mark_only:
            return tuple(overrides)
        return *(own for own in overrides if own.action in OF_ONE_PMU), Override("stop-repair", "")


class Options(_Table):
    feeder: Annotated[tuple[FeederOptions, ...], Field(min_length=1)]
    http: str | None = None
    token: Annotated[str | None, Field(repr=False)] = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    webhook: Annotated[str | None, Field(repr=False)] = None
    syslog: str | None = None
    page_above_us: Annotated[float, Field(ge=0)] = 0.0
    retention_days: Annotated[float, Field(gt=0, le=1e6)] = 30.0
    max_size_mb: Annotated[float, Field(ge=5)] | None = None


def checked_options(content: dict[str, Any], source: Path | None = None) -> Options:
    """Return options that can be run. `source` is their file; without one they were flags."""

    def place(*keys: object) -> str:
        if source is None:
            return _FLAGS.get(str(keys[-1]), "--" + str(keys[-1]).replace("_", "-"))
        return f"{source}: " + " ".join(str(k + 1 if isinstance(k, int) else k) for k in keys)

    try:
        options = Options.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        known = [*Options.model_fields, *FeederOptions.model_fields]
        near = (
            suggestion(str(first["loc"][-1]), known) if first["type"] == "extra_forbidden" else ""
        )
        raise InputError(f"{place(*first['loc'])}: {first['msg']}.{near} Correct it.") from error
    for key in ("name", "out"):
        if len({getattr(feeder, key) for feeder in options.feeder}) < len(options.feeder):
            raise InputError(f"{place('feeder', key)}: two feeders share it. Give each its own.")
    for feeder in options.feeder:
        for url in feeder.sources:
            Source.parse(url)
        _ = feeder.settings  # It checks the ranges.
    _check_web(options, place)
    if options.webhook is not None and not _is_address(options.webhook, "http", "https"):
        raise InputError(
            f"{place('webhook')}: not a web address. Start it with http:// or https://."
        )
    if options.syslog and not (
        options.syslog[0] == "/" or _is_address(options.syslog, "udp", "tcp")
    ):
        raise InputError(
            f"{place('syslog')}: not an address. Write udp://HOST, tcp://HOST or /dev/log."
        )
    return options


def _is_address(url: str, *schemes: str) -> bool:
    try:
        parts = urlsplit(url)
        return bool(parts.scheme in schemes and parts.hostname and parts.port != 0)
    except ValueError:
        return False


def _check_web(options: Options, place: Any) -> None:
    http, token = options.http, options.token
    if (
        http is not None
        and not is_loopback(host_and_port(http, place("http"))[0])
        and token is None
    ):
        raise InputError(
            f"{place('http')}: {http} is not loopback, so it needs a token. Set TRUEPHASE_TOKEN."
        )
    if token is not None and len(token) < _LEAST_TOKEN:
        raise InputError(
            f"TRUEPHASE_TOKEN: too short. Use {_LEAST_TOKEN} random characters or more."
        )
    if options.tls_cert or options.tls_key:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(options.tls_cert or "", options.tls_key, password="")
        except OSError as error:
            raise InputError(
                f"{place('tls_cert')}: {options.tls_cert} and its key cannot be used ({error}). "
                "Give a PEM certificate, and its key without a passphrase."
            ) from error


def read_options(path: Path, secrets: dict[str, str | None]) -> Options:
    """Read a configuration file, whose paths are relative to it. `secrets` fill in its keys."""
    content = {key: value for key, value in secrets.items() if value} | read_toml(readable(path))
    out = content.pop("out", "monitor")

    def placed(table: dict[str, Any], keys: str) -> dict[str, Any]:
        return table | {
            k: path.parent / table[k] for k in keys.split() if isinstance(table.get(k), str)
        }

    def feeder(table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = {"out": f"{out}/{table.get('name')}"} | table
        if isinstance(sources := table.get("sources"), list):
            folder = path.parent.absolute()
            table["sources"] = [
                re.sub(r"(?<=[?&]config=)(?!/)", lambda _: f"{folder}/", str(s)) for s in sources
            ]
        return placed(table, "out site meters status calibration")

    if isinstance(content.get("feeder"), list):
        content["feeder"] = list(map(feeder, content["feeder"]))
    content = placed(content, "tls_cert tls_key")
    if isinstance(content.get("tls_key"), Path):
        content["tls_key"] = readable(content["tls_key"])
    return checked_options(content, path)
