"""Rewriting the keywords that a message names as the flags to type."""

import ast
import re
import shlex

_PHRASES = {
    "dayfirst=True or dayfirst=False": "--dayfirst or --no-dayfirst",
    "na_values=[]": "--na-values alone",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "period_ending=False": "--no-period-ending",
    "irregular=True": "--irregular",
    "extrapolate=True": "--extrapolate",
    "screen=False": "--no-screen",
    "transport=True": "--transport",
    "patterns=True": "--patterns",
}
_KEYWORDS = (
    "site|time|value|values|variable|lon|lat|x|y|sites|covariates|axes|encoding|decimal|draws|tune|method|transform|mass|steps|train|"
    "where|aggregate|freq|sheet|date_format|timezone|na_values|keep_values|detection_limit|censored_below|"
    "site_folds|held_out_sites|horizons|season|potential|header|weeks|min_coverage|"
    "censored_above|formula|family|exposure|trials|error|potential_kernel"
)
_BY_VARIABLE = ("season", "transform", "family")
_TEXT = r"""'[^']*'|"[^"]*\""""
_SETTING = re.compile(rf"(?<![\w'-])({_KEYWORDS})=({_TEXT}|[\[{{](?:{_TEXT}|\[[^]]*]|[^]}}])*[]}}]|-?\d+(?:\.\d+)?)?")


def _as_flag(match: re.Match[str]) -> str:
    flag = f"--{match[1].replace('_', '-')}"
    try:
        value = ast.literal_eval(match[2] or "None")
    except (ValueError, SyntaxError):
        return f"{flag} {match[2]}"
    if value is None:
        return flag
    if isinstance(value, dict):
        value = [f"{name}={one}" for name, own in value.items() for one in (own if isinstance(own, list) else [own])]
    words = [shlex.quote(str(one)) for one in (value if isinstance(value, list) else [value])]
    return f"{flag} " + (f" {flag} " if match[1] in ("where", "site", "time", *_BY_VARIABLE) else " ").join(words)


def as_flags(message: str) -> str:
    """Return ``message`` with flags in place of keywords."""
    for keyword, flag in _PHRASES.items():
        message = message.replace(keyword, flag)
    return _SETTING.sub(_as_flag, message)
