"""A forest's methods paragraph."""

import textwrap
from collections.abc import Callable

from llforest import reporting
from llforest.families.parts.statements import Statement
from llforest.reporting.references import REFERENCES
from llforest.results import ReadOnly

_WIDTH = 78


class MethodDescription(ReadOnly):
    """What was run, as ``describe_method`` returns it. It prints with its references."""

    def __init__(self, statements: list[Statement]) -> None:
        self._statements = statements
        self._keys = sorted({key for each in statements for key in each.sources}, key=_by_author)

    def _paragraph(self, escape: Callable[[str], str], cite: Callable[..., str]) -> str:
        return " ".join(
            escape(" ".join(each.text.split()))
            + (cite(*each.sources) if each.sources else "")
            + "."
            for each in self._statements
        )

    def __str__(self) -> str:
        paragraph = self._paragraph(
            str, lambda *keys: f" ({'; '.join(REFERENCES[key].in_text for key in keys)})"
        )
        entries = [REFERENCES[key].as_text() for key in self._keys]
        return "\n".join([paragraph, "", "References", *entries])

    def __repr__(self) -> str:
        lines = str(self).split("\n")
        return "\n".join(
            textwrap.fill(line, _WIDTH, subsequent_indent="    " * (k > 0), break_on_hyphens=False)
            for k, line in enumerate(lines)
        )

    def as_latex(self) -> str:
        """Return the paragraph for LaTeX. It cites the keys of `as_bibtex`, with natbib.

        Returns
        -------
        str
        """
        return self._paragraph(
            reporting.tables.latex, lambda *keys: rf"~\citep{{{','.join(keys)}}}"
        )

    def as_bibtex(self) -> str:
        """Return the works that the paragraph cites, as BibTeX entries.

        Returns
        -------
        str
        """
        return "\n\n".join(REFERENCES[key].as_bibtex(key) for key in self._keys) + "\n"


def _by_author(key: str) -> str:
    return REFERENCES[key].as_text()
