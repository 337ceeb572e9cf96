"""A table as text, which the page shows, and its form in LaTeX.

A footnote explains each empty cell, each rate that is not to be trusted, and each failed run.

In LaTeX a table uses the rules of booktabs if the document loads that package, and needs no other.
It fits the text width of the class `article`: what is too wide or too long goes on in a further
`tabular`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, groupby
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np

from thbcore.output.figures.style import in_lines, parts_of
from thbcore.studies.names import number_of

# Lengths are in points, for the size \small of a document in 10 pt, whose text is 345 pt wide.
WIDTH, GAP = 325, 8  # of a table, and between two columns
WIDEST_TEXT, HEADING = 90, 42  # a wider text is broken into lines, and so is a wider heading
MOST_LINES = 40  # in one tabular, which cannot be broken across pages

_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
        "tau upsilon varphi chi psi omega "
        "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split(),
        strict=True,
    )
)
# These characters must be replaced for LaTeX to print them as they are.
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "…": r"\dots{}",
    "`": "",
    "–": "--",
    "−": "$-$",
    "\u00a0": "~",
    "·": r"$\cdot$",
    "≥": r"$\ge$",
    "≤": r"$\le$",
    **{sign: f"$^{n}$" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{n}$" for n, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "⁻": "$^-$",
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
}


_WIDTHS = {
    "il.,:;[]|'": 2.6,
    "fjrstI() ~": 3.7,
    "0123456789acegoz/": 4.65,
    "mw": 7.8,
    "MW": 9.6,
    "-+=": 11.5,
}
_SIGN_WIDTHS = {sign: width for signs, width in _WIDTHS.items() for sign in signs}
_RULES = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))
_TWIN_NAMES = ("worst", "at $N$", "late", "last")
# The columns of summary.csv that flag a rate as doubtful, each with its footnote.
RATE_REMARKS = {
    "stalled": "the error has stalled, so this is no rate of convergence",
    "rate_range_short": "the run is too short for this rate to be trusted",
    "rate_changing": "the slope still changes or is above the optimal one: not yet asymptotic",
}


def latex_text(text: str) -> str:
    """The text escaped for LaTeX. Letters beyond Latin-1 are written as their code points."""
    escaped = "".join(_LATEX.get(sign, sign) for sign in text)
    return re.sub("[^\0-~À-ÿ]|[ÐÞðþ]", lambda sign: f"U+{ord(sign[0]):04X}", escaped)


def latex_label(label: str) -> str:
    """A user's heading for LaTeX, with its simple formulas set and the rest escaped."""
    parts = parts_of(label)
    return "".join(f"${part}$" if formula else latex_text(part) for part, formula in parts)


def _width_of(latex: str) -> float:
    """An upper estimate of the width of a piece of LaTeX."""
    latex = re.sub(r" ([-+=]) ", r"\1", latex).replace(r"\|", "0")  # a sign's width has its spaces
    latex = re.sub(r"\\rlap\{.*|\\(phantom|math..)|(?<!\\)[{}$_]", "", latex.replace("^{-", "t"))
    latex = re.sub(r" *\\[A-Za-z]+ *|\\.", "A", latex.replace("^", ""))
    return sum(_SIGN_WIDTHS.get(sign, 5.2 if sign.islower() else 7.8) for sign in latex)


def _lines_of(latex: str, width: float) -> list[str]:
    """A piece of LaTeX in lines of some width. They break between words, or else between signs."""
    sign = r"\\[A-Za-z]+\{\}|\\.|\$.*?\$|\{.\}|[^ ]"
    parts = []
    for word in re.findall(rf"(?:{sign})+ *", latex):
        parts += [word] if _width_of(word) <= 1.5 * width else re.findall(rf"(?:{sign}) *", word)
    return in_lines(parts, lambda line: _width_of(line.strip()) <= width)


def aligned(numbers: Sequence[str]) -> list[str]:
    """Printed numbers such as 1.5e-03 as mathematics, padded so that their points line up."""
    pattern = re.compile(r"(-?\d+)(\.\d+)?(?:e\+?(-?)0*(\d+))?")
    matches = [pattern.fullmatch(number) for number in numbers]
    powers = [match[3] + match[4] for match in matches if match and match[4]]
    has_sign = any("-" in power for power in powers)
    digits = max((len(power.lstrip("-")) for power in powers), default=0)

    def formula(match: re.Match[str]) -> str:
        if not match[4]:
            return match[0]
        padding = ("-" if has_sign and not match[3] else "") + "0" * (digits - len(match[4]))
        power = match[3] + match[4] + (rf"\phantom{{{padding}}}" if padding else "")
        return rf"{match[1]}{match[2] or ''} \cdot 10^{{{power}}}"

    pairs = zip(matches, numbers, strict=True)
    return [f"${formula(match)}$" if match else latex_text(text) for match, text in pairs]


class TexColumn(NamedTuple):
    """A column of a table, as LaTeX."""

    heading: str
    entries: list[str]
    is_number: bool
    is_key: bool  # whether it says which row is which, and so is repeated if the table is parted

    @property
    def overhang(self) -> int:
        """The room that parentheses and footnote marks take to the right of the numbers."""
        marks = {entry.partition(r"\rlap")[2] for entry in self.entries}
        return round(max(map(_width_of, marks), default=0))

    def fitted(self, widest_text: float) -> tuple["TexColumn", float]:
        """The column with its heading and its long texts broken into lines, and its width."""
        side, widths = "r" if self.is_number else "l", [0.0]

        def broken(latex: str, width: float, anchor: str) -> str:
            lines = _lines_of(latex, width) if _width_of(latex) > width else [latex]
            widths.extend(map(_width_of, lines))
            inner = r"\\{}".join(lines)
            stacked = rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{inner}\end{{tabular}}"
            return stacked if lines[1:] else latex

        widest = WIDTH if self.is_number else widest_text
        distinct = {entry: broken(entry, widest, "t") for entry in set(self.entries)}
        entries = [distinct[entry] for entry in self.entries]
        heading = broken(self.heading, max(*widths, min(HEADING, widest_text)), "b")
        return self._replace(heading=heading, entries=entries), max(widths) + self.overhang + GAP


def _side_by_side(columns: Sequence[TexColumn]) -> Iterator[list[TexColumn]]:
    """The columns in as few groups as fit the width, each with all the columns that are keys."""
    # Texts are broken ever narrower until the keys leave room for the widest other column.
    for widest_text in range(WIDEST_TEXT, 5, -6):
        fitted = [column.fitted(widest_text) for column in columns]
        keys = sum(width for column, width in fitted if column.is_key)
        others = max((width for column, width in fitted if not column.is_key), default=0)
        if keys + others <= WIDTH + GAP and keys <= 0.65 * WIDTH:
            break
    room = WIDTH + GAP - keys

    def groups(limit: float) -> list[list[int]]:
        found: list[list[int]] = [[]]
        for n, (column, width) in enumerate(fitted):
            if not column.is_key:
                if found[-1] and sum(fitted[k][1] for k in found[-1]) + width > limit:
                    found.append([])
                found[-1].append(n)
        return found

    # The least limit that needs no more groups makes them about equally wide.
    fewest = len(groups(room))
    limits = (limit for limit in range(10, int(room), 10) if len(groups(limit)) == fewest)
    for group in groups(next(limits, room)):
        yield [column for n, (column, _) in enumerate(fitted) if column.is_key or n in group]


def _tabular_head(columns: Sequence[TexColumn]) -> str:
    """The start of a `tabular`, up to the rule below its headings."""
    spaces = [c.overhang + (0 if c is columns[-1] else GAP) if c.overhang else 0 for c in columns]
    gaps = [rf"@{{\hspace{{{space}pt}}}}" if space else "" for space in spaces]
    sides = "".join("lr"[c.is_number] + gap for c, gap in zip(columns, gaps, strict=True))
    lines = [rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", r"\toprule"]
    lines += [" & ".join(column.heading for column in columns) + r" \\", r"\midrule"]
    return "\n".join(lines)


def _tabular(head: str, columns: Sequence[TexColumn], blocks: Sequence[range]) -> str:
    """One `tabular` with some blocks of rows, which are set apart if they have several rows."""
    lines = [head]
    for block in blocks:
        lines += [" & ".join(column.entries[n] for column in columns) + r" \\" for n in block]
        lines[-1] += "[0.6ex]" if len(block) > 1 and block is not blocks[-1] else ""
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _tabulars(columns: Sequence[TexColumn], blocks: Sequence[range], notes: Sequence[str]) -> str:
    """The text of a file that a document can `\\input` to get a table.

    Args:
        blocks: the rows that belong together, such as those of one run.
        notes: paragraphs of LaTeX to stand below the table.
    """
    parts = []
    for group in _side_by_side(columns):
        pages: list[list[range]] = [[]]
        # A row whose text is broken takes several lines.
        height = 1 + max(entry.count(r"\\") for column in group for entry in ["", *column.entries])
        heading = max(column.heading.count(r"\\") for column in group)
        most = max((MOST_LINES - heading) // height, 1)
        for part in (block[n : n + most] for block in blocks for n in range(0, len(block), most)):
            if sum(map(len, pages[-1])) + len(part) > most:
                pages.append([])
            pages[-1].append(part)
        head = _tabular_head(group)
        parts += [_tabular(head, group, page) for page in pages]
    if notes:
        text = "\\par\n".join(" ".join(_lines_of(note, WIDTH / 2)) for note in notes)
        parts.append(rf"\parbox{{0.94\linewidth}}{{\footnotesize\raggedright {text}}}")
    body = "\\par\\vspace{1ex}\n".join(parts)
    begin = rf"\begingroup\small\setlength{{\tabcolsep}}{{{GAP // 2}pt}}{_RULES}"
    return f"{begin}%\n{body}%\n\\endgroup\n"


class Heading(NamedTuple):
    """The heading of a column."""

    words: str
    tex: str
    is_number: bool = True
    is_key: bool = False  # whether the column says which row is which


class Cell(NamedTuple):
    """One value of a table, as text."""

    text: str
    remarks: tuple[str, ...] = ()  # its footnotes
    twins: tuple[str, ...] = ()  # for a worst value: its unknowns, its late and its last value
    doubtful: bool = False  # whether it stands in parentheses

    @property
    def sort_key(self) -> str:
        """Its text, or the decimal number that a label such as "3pi/2" stands for."""
        return self.text if np.isnan(number := number_of(self.text or None)) else repr(number)


class Row(NamedTuple):
    """A row of a table, with the name of the run that it is about."""

    run: str
    cells: list[Cell]
    failed: bool = False


def rate_remark(row: Any, name: str = "rate") -> str:
    """Why a fitted rate in a row of the summary is not to be trusted; empty if it is."""
    prefix = "" if name == "rate" else f"{name} "
    return next((words for flag, words in RATE_REMARKS.items() if row.get(prefix + flag)), "")


@dataclass(frozen=True)
class Sheet:
    """A table, with sentences to stand below it."""

    headings: list[Heading]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    @cached_property
    def footnotes(self) -> dict[str, str]:
        """The letter of each remark, in the order in which they occur."""
        remarks = dict.fromkeys(r for row in self.rows for cell in row.cells for r in cell.remarks)
        return {r: ascii_lowercase[n % 26] * (n // 26 + 1) for n, r in enumerate(remarks)}

    def marks(self, cell: Cell) -> str:
        """The letters of the footnotes of a cell."""
        return ",".join(self.footnotes[remark] for remark in cell.remarks) if cell.remarks else ""

    def _entries(self, n: int, heights: Sequence[int]) -> list[str]:
        """The LaTeX of one column, for rows that take some numbers of lines."""
        cells = [row.cells[n] for row in self.rows]
        pairs = zip(cells, heights, strict=True)
        texts = [text for cell, h in pairs for text in [cell.text, *cell.twins, "", "", ""][:h]]
        is_number = self.headings[n].is_number
        entries = aligned(texts) if is_number else list(map(latex_text, texts))
        for cell, first in zip(cells, accumulate(heights, initial=0), strict=False):
            # What follows a number takes no room, so that it stays in line with the others.
            before, after = ("(", ")") if cell.doubtful else ("", "")
            after += rf"$^\mathrm{{{self.marks(cell)}}}$" if cell.remarks else ""
            after = rf"\rlap{{{after}}}" if after and is_number else after
            entries[first] = before + (entries[first] or ("--" if after else "")) + after
        return entries

    def latex(self) -> str:
        """The table as LaTeX. The twins of a worst value get lines of their own."""
        heights = [1 + max(len(cell.twins) for cell in row.cells) for row in self.rows]
        columns = [
            TexColumn(one.tex, self._entries(n, heights), one.is_number, one.is_key)
            for n, one in enumerate(self.headings)
        ]
        if max(heights, default=1) > 1:
            names = [name for height in heights for name in (_TWIN_NAMES if height > 1 else [""])]
            keys = sum(heading.is_key for heading in self.headings)
            columns.insert(keys, TexColumn("", names, False, True))
        runs = groupby(zip(self.rows, heights, strict=True), lambda pair: pair[0].run)
        ends = [0, *accumulate(sum(height for _, height in of_run) for _, of_run in runs)]
        notes = list(map(latex_text, self.notes))
        for text, mark in self.footnotes.items():
            notes.append(rf"$^\mathrm{{{mark}}}$ {latex_text(text)}")
        return _tabulars(columns, list(map(range, ends, ends[1:])), notes)
