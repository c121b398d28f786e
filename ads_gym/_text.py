"""Escaping of users' text for terminals, shells, plots, tables and spreadsheets."""

import re
import shlex
import sys

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_MARKUP = re.compile(r"[\\|`*_\[]")
# Not every Markdown reader takes a backslash before these, and all take an entity.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", "~": "&#126;", "$": "&#36;", "{": "&#123;"})
_LATEX = str.maketrans(
    {special: f"\\{special}" for special in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
    | {"[": "{[}", "*": "{*}"}  # which the line break before a row would take for its options
)
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def printable(text: str) -> str:
    """Return the text with control characters, which could drive a terminal, as escapes."""
    return _CONTROL.sub(lambda found: repr(found.group())[1:-1], text)


def shell_argument(text: str) -> str:
    """Return the text quoted as one argument of a command, for the platform's shell."""
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    # Only double quotes work in both cmd and PowerShell. Backslashes before one must be doubled.
    return '"' + re.sub(r'\\+(?="|$)', r"\g<0>\g<0>", text).replace('"', '""') + '"'


def plot_text(text: str) -> str:
    """Return the text escaped so that Matplotlib will not read it as mathematics."""
    return printable(text).replace("$", r"\$")


def markdown_text(text: str) -> str:
    """Return the text on one line, escaped so that it stays plain in a Markdown table's cell."""
    return _MARKUP.sub(r"\\\g<0>", printable(" ".join(text.split()))).translate(_ENTITIES)


def latex_text(text: str) -> str:
    """Return the text on one line, escaped so that it stays plain in a LaTeX table's cell."""
    return printable(" ".join(text.split())).translate(_LATEX)


def csv_text(text: str) -> str:
    """Return the text as a cell that a spreadsheet will not run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def from_csv_text(cell: str) -> str:
    """Return the text that `csv_text` made a cell of."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
