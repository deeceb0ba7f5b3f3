"""What is done to a surveyed contact matrix before it goes into a model.

`contacts[i, j]` is the number of contacts that one person in group i has with group j, so
`sizes[i] * contacts[i, j]` is the total between the two groups. Each contact has two ends, so that
total should be the same from either side.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxepi.core.errors import InputError, warn
from jaxepi.core.values import NON_NEGATIVE, Numbers, as_numbers, check_range

_Square = Float[np.ndarray, "group group"]


def _imbalance(totals: _Square) -> float:
    between = totals.sum() - np.trace(totals)
    return np.abs(totals - totals.T).sum() / (2 * between) if between else 0.0


def warn_if_transposed(name: str, contacts: _Square, sizes: Float[np.ndarray, " group"]) -> None:
    """Warn if the totals all but balance with the matrix turned round, and less well as it is."""
    given, turned = (_imbalance(sizes[:, None] * matrix) for matrix in (contacts, contacts.T))
    # Surveys are out of balance by up to a fifth. With few groups, chance often comes that near.
    near = min(0.2, 0.02 * math.comb(len(sizes), 2))
    if sizes.all() and turned < near and given > 1.5 * turned + 0.03:
        warn(
            f"{name} looks transposed. With these group sizes, the contacts of i with j and of j "
            f"with i are {given:.0%} out of balance, and {turned:.0%} with rows and columns "
            "swapped. A row should hold the contacts of one person in that group. Transpose it, "
            "or if it is right, balance it with je.reciprocal_contacts."
        )


def _checked(contacts: Numbers, sizes: Numbers) -> tuple[_Square, np.ndarray]:
    matrix, people = as_numbers("contacts", contacts), as_numbers("sizes", sizes)
    if people.ndim != 1 or matrix.shape != (len(people),) * 2:
        raise InputError(
            f"contacts has shape {matrix.shape} and sizes {people.shape}. Give a square matrix, "
            "and the number of people in each of its groups."
        )
    check_range("contacts", matrix, NON_NEGATIVE)
    check_range("sizes", people, NON_NEGATIVE)
    if not people.all():
        raise InputError("A group has no people, so it has no contacts per head. Leave it out.")
    rows, columns, labels = (
        getattr(x, axis, None)
        for x, axis in ((contacts, "index"), (contacts, "columns"), (sizes, "index"))
    )
    orders = [
        list(map(str, x)) for x in (rows, columns, labels) if x is not None and not callable(x)
    ]
    if any(x != y and sorted(x) == sorted(y) for x in orders for y in orders):
        raise InputError(
            "The rows, columns and sizes list the groups in different orders. Sort them."
        )
    warn_if_transposed("contacts", matrix, people)
    return matrix, people


def reciprocal_contacts(contacts: Numbers, sizes: Numbers) -> _Square:
    """The matrix whose totals balance in this population: each is the mean of its two sides.

        C'[i, j] = (N[i] C[i, j] + N[j] C[j, i]) / (2 N[i])

    Args:
        contacts: C, the contacts of one person in each row's group with each column's.
        sizes: N, the number of people in each group.

    >>> reciprocal_contacts([[3, 4], [1, 5]], [100, 200]).tolist()
    [[3.0, 3.0], [1.5, 5.0]]
    """
    matrix, people = _checked(contacts, sizes)
    totals = people[:, None] * matrix
    return (totals + totals.T) / (2 * people[:, None])


def merge_contacts(contacts: Numbers, sizes: Numbers, bands: Sequence[object]) -> _Square:
    """The matrix for wider bands. Columns are summed, and rows are averaged by their people.

        C'[a, b] = sum(N[i] C[i, j] for i in a for j in b) / sum(N[i] for i in a)

    So the total of contacts between any two bands is kept, and a reciprocal matrix stays so.

    Args:
        contacts: C, the contacts of one person in each row's group with each column's.
        sizes: N, the number of people in each group.
        bands: The name or number of the band that each group joins. The new matrix has them in
            the order in which they first appear.

    >>> merge_contacts(np.ones((3, 3)), [10, 10, 10], ["young", "young", "old"]).tolist()
    [[2.0, 1.0], [2.0, 1.0]]
    """
    matrix, people = _checked(contacts, sizes)
    bands = list(map(str, bands))
    if len(bands) != len(people):
        raise InputError(
            f"bands has {len(bands)} entries. Give the band of each of the {len(people)} groups, "
            'as in ["child"] * 3 + ["adult"] * 13.'
        )
    joins = np.array([[band == own for own in bands] for band in dict.fromkeys(bands)], float)
    return (joins * people) @ matrix @ joins.T / (joins @ people)[:, None]
