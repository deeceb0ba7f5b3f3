"""Case data that ship with the package."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from jaxepi.models.catalogue import read_resource

if TYPE_CHECKING:
    import pandas as pd


def boarding_school() -> pd.DataFrame:
    """Influenza in a boarding school of 763 boys, 1978: how many were `infected` each `day`.

    Source: "Influenza in a boarding school", British Medical Journal, 4 March 1978.
    """
    import pandas as pd

    return pd.read_csv(io.StringIO(read_resource("boarding_school.csv")), comment="#")
