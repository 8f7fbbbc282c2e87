"""Telling from its text whether a statement may write. What is not plainly a read counts."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Literal

Kind = Literal["read", "write", "definition", "commit", "rollback"]

_OPAQUE = re.compile(r"""--[^\n]*|/\*(?!!).*?\*/|('(?:[^']|'')*'|"[^"]*"|`[^`]*`)""", re.DOTALL)
_PLACEHOLDER = re.compile(r"%\(\w+\)s|(?<!:):\w+")
_WORD = re.compile(r"\w+")
_CHANGE = re.compile(r"\b(?:into|delete|(?<!for )(?<!key )update)\b")
# A name before a bracket, unless it is a type, or an alias with its columns.
_CALL = re.compile(r"(?<![\w:])(?<!\bas )(?<!\bwith )(?<!\brecursive )(\w+) ?\(")

_HARMLESS = {"begin", "start", "savepoint", "release", "set", "reset", "show", "use", "pragma"}
_HARMLESS |= {"lock", "describe", "desc", "fetch", "close", "listen", "unlisten"}
_QUERIES = {"select", "with", "values", "table", "explain", "declare"}
_DEFINITIONS = {"create", "alter", "drop", "truncate", "rename"}
#: The keywords that a bracket can follow, and the functions that are known to store nothing.
_PURE = frozenset(
    """
    against all and any array as between by case cube distinct else except exists explain filter
    from group having ilike in index intersect interval is join lateral like limit match
    materialized not offset on or over rollup row select sets some then union using values when
    where zone
    abs age array_agg array_length array_position array_to_string avg bool_and bool_or cardinality
    cast ceil ceiling char_length coalesce concat concat_ws convert convert_tz count curdate
    current_database current_schema current_setting current_timestamp database date date_add
    date_format date_part date_sub date_trunc datediff day dense_rank extract field find_in_set
    first_value floor format found_rows from_unixtime gen_random_uuid generate_series get_lock
    greatest group_concat hashtext hour if ifnull initcap instr isnull lag last_insert_id
    last_value lead least left length levenshtein ln locate log lower lpad ltrim max md5 min mod
    month now ntile nullif percentile_cont percentile_disc pg_backend_pid pg_sleep
    plainto_tsquery position pow power rand random rank regexp_like regexp_replace release_lock
    repeat replace reverse right round row_number row_to_json rpad rtrim set_config setweight sign
    similarity sleep split_part sqrt stddev string_agg strpos substr substring sum timestampdiff
    timezone to_char to_date to_json to_jsonb to_regclass to_timestamp to_tsquery to_tsvector trim
    trunc unaccent unix_timestamp unnest upper utc_timestamp version websearch_to_tsquery week
    word_similarity year
    """.split()  # noqa: SIM905
)
_PURE_FAMILIES = ("json_", "jsonb_", "st_", "ts_", "pg_advisory_", "pg_try_advisory_")


@lru_cache(maxsize=1024)
def _kind_of(statement: str, functions_can_write: bool) -> Kind:
    text = _OPAQUE.sub(lambda found: " quoted " if found[1] else " ", statement)
    text = " ".join(_PLACEHOLDER.sub("?", text).lower().split())
    kinds = [_kind_of_one(each, functions_can_write) for each in text.split(";") if each.strip()]
    return next((kind for kind in reversed(kinds) if kind != "read"), "read")


def kind_of(statement: str, dialect: str) -> Kind:
    ask = _kind_of if len(statement) < 10_000 else _kind_of.__wrapped__  # Keep no huge text.
    if statement.startswith(("INSERT ", "UPDATE ", "DELETE ")):
        return "write"
    return ask(statement, dialect != "sqlite")


def _kind_of_one(text: str, functions_can_write: bool) -> Kind:
    verb, *rest = _WORD.findall(text[:200]) or [""]
    if verb == "rollback":
        return "read" if "to" in rest else "rollback"
    if verb in ("commit", "end"):
        return "commit"
    if verb in _DEFINITIONS:
        return "write" if "temporary" in rest[:3] else "definition"
    if verb in _HARMLESS:
        return "read"
    if verb not in _QUERIES or _CHANGE.search(text):
        return "write"
    calls = _CALL.findall(text) if functions_can_write else ()
    return "read" if all(c in _PURE or c.startswith(_PURE_FAMILIES) for c in calls) else "write"
