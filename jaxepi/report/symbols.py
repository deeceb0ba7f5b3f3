"""How a name is set in a formula: `beta_H` and `betaH` are β with the subscript H."""

import re

_SMALL = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho"
_SMALL += " sigma tau upsilon phi chi psi omega"
GREEK = dict(zip(_SMALL.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
# The other capitals look like Latin letters.
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK |= {name: GREEK[name.lower()].upper() for name in _CAPITALS.split()}
_LETTERS = GREEK | {"lam": "λ", "eps": "ε"}
_NAME = re.compile(r"([^_\[0-9]+)_?(.*)", re.DOTALL)
_JOINED = re.compile(rf"({'|'.join(GREEK)}|[α-ω])([a-z]|[A-Z][A-Za-z]?)")


def split(name: str) -> tuple[str, str]:
    """The symbol, and its subscript if it has one."""
    match = _NAME.fullmatch(name)
    stem, index = match.groups() if match else (name, "")
    index = index.replace("[", " ").replace("]", "").strip()
    if not index and (joined := _JOINED.fullmatch(stem)):
        stem, index = joined.groups()
    return _LETTERS.get(stem, stem), index
