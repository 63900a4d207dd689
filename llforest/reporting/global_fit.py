"""The part of a summary that describes a global fit."""

from llforest.analysis.global_terms import INDICES, index_columns, terms_table
from llforest.engine.global_part import GlobalPart
from llforest.errors import some_of
from llforest.families.problem import State
from llforest.reporting.tables import TextTable, frame_table

_TERMS_SHOWN = 8
# Terms that fewer of the members have are mostly noise.
_LEAST_FOUND = 0.25


def global_section(state: State, part: GlobalPart) -> tuple[list[TextTable], str]:
    """Return the table of the largest terms, if there are any, and a note."""
    note = "Estimates are {:.0%} the forest's, {:.0%} the global fit's and {:.0%} a constant."
    note, frame = note.format(*part.shares), terms_table(state, part.ensemble)
    shown = frame[frame["found in"] >= _LEAST_FOUND].head(_TERMS_SHOWN)
    if shown.empty:
        return [], note
    shown = shown.assign(**{"found in": shown["found in"].map("{:.0%}".format)})
    note += (
        f" The global fit is a mean of {len(part.ensemble.members)} models, and a term's size is "
        "the standard deviation of its part in that. These describe the fit, and are not tests."
    )
    if INDICES in shown.index:
        note += f" The indices weigh most on {some_of(index_columns(state, part.ensemble))}."
    return [frame_table("Largest global terms", shown)], note
