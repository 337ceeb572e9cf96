"""Text, numbers and tables as LaTeX.

A table uses the rules of booktabs if the document loads that package, and needs no other. It fits
the text width of the class `article`: what is too wide or too long goes on in a further `tabular`.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from thbcore.output.figures.style import parts_of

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


_SIGN_WIDTHS = {"iljI.,:;()[]|' ~": 3.2, "0123456789frst/": 4.7, "mwMW": 9.6, "-+=": 11.5}
_RULES = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))


def latex_text(text: str) -> str:
    """The text escaped for LaTeX. Letters beyond Latin-1 are written as their code points."""
    return "".join(
        _LATEX.get(
            c, c if ord(c) < 127 or "À" <= c <= "ÿ" and c not in "ÐÞðþ" else f"U+{ord(c):04X}"
        )
        for c in text
    )


def latex_label(label: str) -> str:
    """A user's heading for LaTeX, with its simple formulas set and the rest escaped."""
    return "".join(
        f"${part}$" if formula else latex_text(part) for part, formula in parts_of(label)
    )


def width_of(latex: str) -> float:
    """An upper estimate of the width of a piece of LaTeX."""
    latex = re.sub(r"\\rlap\{.*|\\(phantom|math..)|(?<!\\)[{}$_]", "", latex.replace("^{-", "a"))
    latex = re.sub(r" *\\[A-Za-z]+ *|\\.", "A", latex.replace("^", ""))
    widths = {sign: width for signs, width in _SIGN_WIDTHS.items() for sign in signs}
    return sum(widths.get(sign, 5.2 if sign.islower() else 7.8) for sign in latex)


def lines_of(latex: str, width: float) -> list[str]:
    """A piece of LaTeX in lines of some width. They break between words, or else between signs."""
    sign = r"\\[A-Za-z]+\{\}|\\.|\$.*?\$|\{.\}|[^ ]"
    lines = [""]
    for word in re.findall(rf"(?:{sign})+ *", latex):
        for part in [word] if width_of(word) <= 1.5 * width else re.findall(rf"(?:{sign}) *", word):
            if lines[-1] and width_of((lines[-1] + part).strip()) > width:
                lines.append("")
            lines[-1] += part
    return [line.strip() for line in lines]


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

    return [
        f"${formula(m)}$" if m else latex_text(text)
        for m, text in zip(matches, numbers, strict=True)
    ]


class TexColumn(NamedTuple):
    """A column of a table, as LaTeX."""

    heading: str
    entries: list[str]
    is_number: bool
    is_key: bool  # whether it says which row is which, and so is repeated if the table is parted

    @property
    def overhang(self) -> int:
        """The room that parentheses and footnote marks take to the right of the numbers."""
        marks = (entry.partition(r"\rlap")[2] for entry in self.entries)
        return round(max(map(width_of, marks), default=0))

    def fitted(self, widest_text: float) -> tuple["TexColumn", float]:
        """The column with its heading and its long texts broken into lines, and its width."""
        side, widths = "r" if self.is_number else "l", [0.0]

        def broken(latex: str, width: float, anchor: str) -> str:
            lines = lines_of(latex, width) if width_of(latex) > width else [latex]
            widths.extend(map(width_of, lines))
            inner = r"\\{}".join(lines)
            return (
                rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{inner}\end{{tabular}}"
                if lines[1:]
                else latex
            )

        entries = [
            broken(entry, WIDTH if self.is_number else widest_text, "t") for entry in self.entries
        ]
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
    limits = (
        limit for limit in range(10, int(room), 10) if len(groups(limit)) == len(groups(room))
    )
    for group in groups(next(limits, room)):
        yield [column for n, (column, _) in enumerate(fitted) if column.is_key or n in group]


def _tabular(columns: Sequence[TexColumn], blocks: Sequence[range]) -> str:
    """One `tabular` with some blocks of rows, which are set apart if they have several rows."""
    spaces = [c.overhang + (0 if c is columns[-1] else GAP) if c.overhang else 0 for c in columns]
    gaps = [rf"@{{\hspace{{{space}pt}}}}" if space else "" for space in spaces]
    sides = "".join("lr"[c.is_number] + gap for c, gap in zip(columns, gaps, strict=True))
    lines = [rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", r"\toprule"]
    lines += [" & ".join(column.heading for column in columns) + r" \\", r"\midrule"]
    for block in blocks:
        lines += [" & ".join(column.entries[n] for column in columns) + r" \\" for n in block]
        lines[-1] += "[0.6ex]" if len(block) > 1 and block is not blocks[-1] else ""
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def table(columns: Sequence[TexColumn], blocks: Sequence[range], notes: Sequence[str]) -> str:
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
        parts += [_tabular(group, page) for page in pages]
    if notes:
        text = "\\par\n".join(" ".join(lines_of(note, WIDTH / 2)) for note in notes)
        parts.append(rf"\parbox{{0.94\linewidth}}{{\footnotesize\raggedright {text}}}")
    body = "\\par\\vspace{1ex}\n".join(parts)
    return (
        rf"\begingroup\small\setlength{{\tabcolsep}}{{{GAP // 2}pt}}{_RULES}%"
        + f"\n{body}%\n\\endgroup\n"
    )
