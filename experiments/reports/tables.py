"""A table of text in the forms that papers and spreadsheets take."""

import re
from collections.abc import Sequence

type Rows = Sequence[Sequence[str]]  # the first is the header

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}


def markdown(rows: Rows) -> str:
    header, *body = ([re.sub(r"([|<`\\])", r"\\\1", " ".join(cell.split())) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def latex(rows: Rows) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"[\\~^<>&%$#_{}]", lambda sign: _LATEX.get(sign[0], f"\\{sign[0]}"), cell)

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    layout = "l" + "r" * (len(rows[0]) - 1)
    return "\n".join(
        [rf"\begin{{tabular}}{{{layout}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    )
