"""Reading a workflow's JSON as people save it."""

import json
import re
from pathlib import Path
from typing import Any

from ._errors import WorkflowDefinitionError

MAX_FILE_BYTES = 16 * 1024 * 1024

#: What people type that JSON does not allow, by the text at which the reader stops.
_HABITS = {
    r"//|/\*|#": "a comment is not allowed. Put its text in a 'description'",
    r",\s*[]}]": "a trailing comma is not allowed",
    r"['\u2018\u2019\u201c\u201d\u201e]": 'strings need straight double quotes (")',
    r"```": "a Markdown fence is not allowed",
    r"\Z": "the file ends too early",
    r"(True|False|None)\b": "write true, false and null in lower case",
    r"[\u00a0\u2000-\u200b\u202f\u3000\ufeff]": "an invisible character that is no plain space",
}


def read_json(path: Path) -> Any:
    """UTF-8, -16 or -32, with or without a byte-order mark, and with any line ends."""
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise WorkflowDefinitionError(f"the file is over the limit of {MAX_FILE_BYTES} bytes")
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        return json.loads(text, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        line, column = before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
        problem = f"line {line}, column {column}: not valid {error.encoding}. Save it as UTF-8"
    except json.JSONDecodeError as error:
        error = _explained(error)
        problem = f"line {error.lineno}, column {error.colno}: invalid JSON: {error.msg}"
    except RecursionError:
        problem = "the JSON is nested too deeply"
    except ValueError as error:  # A number with thousands of digits.
        problem = str(error)
    raise WorkflowDefinitionError(problem)


def _explained(error: json.JSONDecodeError) -> json.JSONDecodeError:
    text, at = error.doc, error.pos
    before = text[:at].rstrip()
    if before.endswith(",") and text.startswith(("]", "}"), at):
        at = len(before) - 1  # Before Python 3.13 the reader stops at the bracket.
    for pattern, problem in _HABITS.items():
        if re.compile(pattern).match(text, at):
            return json.JSONDecodeError(problem, text, at)
    return error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:  # JSON readers keep the last one, in silence.
            owner = dict(pairs).get("id")
            where = f"in {owner!r}" if owner else "in one object"
            raise WorkflowDefinitionError(f"the key {key!r} appears twice {where}")
        found[key] = value
    return found
