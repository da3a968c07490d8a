"""Times as logs write them."""

import polars as pl

from nearcopy.errors import InputError, quoted
from nearcopy.formats.values import seconds

_COMMON = "%d/%b/%Y:%H:%M:%S"
_COMMON_FORMS = (f"{_COMMON} %z", f"{_COMMON}%.f", f"{_COMMON}%.f %z")
_PLAIN_ISO = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?Z?$"
# Rarer spellings, and how each becomes ISO 8601 or the common log format.
_RESPELLINGS = (
    (r"^\[(.*)\]$", "${1}"),
    (r"^(?:[A-Za-z]{3}, )?([0-9]{1,2})[ /-]([A-Za-z]{3})[A-Za-z]*\.?[ /-]([0-9]{4})[ :]", "${1}/${2}/${3}:"),
    (r"^([0-9]{4})/([0-9]{2})/([0-9]{2})", "${1}-${2}-${3}"),
    (r"([+-][0-9]{4}) [A-Z]+$", "${1}"),
    (r" ?(?:GMT|UTC)$", " +0000"),
)


def log_seconds(text: pl.Series, form: str | None = None) -> pl.Series:
    """Seconds since the epoch, or null. ``form`` is a strftime format. No zone means UTC."""
    if form is not None:
        try:
            return _in_form(text, form)
        except pl.exceptions.ComputeError:
            raise InputError(
                f"the time format {quoted(form)} gives no whole time",
                "leave it out, by writing %l in its place",
            ) from None
    times = _usual(text)
    if times.null_count() > text.null_count():
        rows = (times.is_null() & text.is_not_null()).arg_true()
        odd = text.gather(rows)
        respelled = distinct = odd.unique()
        for pattern, replacement in _RESPELLINGS:
            respelled = respelled.str.replace(pattern, replacement)
        found = seconds(respelled)
        for common in _COMMON_FORMS:
            found = found.fill_null(_in_form(respelled, common))
        times = times.scatter(rows, odd.replace_strict(distinct, found))
    return times


def _usual(text: pl.Series) -> pl.Series:
    """Read every time in the form of the first."""
    first = text.drop_nulls().head(1)
    if text.str.contains(_PLAIN_ISO).all() and len(first):
        # Whole seconds repeat, so Polars parses each only once.
        whole = text.str.slice(0, 19).str.to_datetime(f"%Y-%m-%d{first[0][10]}%H:%M:%S", strict=False)
        fraction = text.str.slice(19).str.strip_suffix("Z").cast(pl.Float64, strict=False).fill_null(0)
        return (whole.dt.epoch("us") + (fraction * 1e6 + 1e-4).cast(pl.Int64)) / 1e6
    if not first.str.contains("^[0-9]{1,2}/").any():
        return seconds(text)
    form = next((form for form in _COMMON_FORMS if not _in_form(first, form).has_nulls()), _COMMON_FORMS[0])
    return _in_form(text, form)


def _in_form(text: pl.Series, form: str) -> pl.Series:
    return text.str.to_datetime(form, time_unit="ms", strict=False).dt.epoch("ms") / 1e3
