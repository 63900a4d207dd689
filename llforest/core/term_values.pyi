from llforest._typing import Floats, Ints
from llforest.engine.terms import Terms

LINEAR: int
SQUARE: int
MISSING: int
DUMMY: int

def fill_terms(terms: Terms, x: Floats, rows: Ints, out: Floats) -> None: ...
