"""Case data: reading tables as people have them, and reviewing their counts."""

from jaxepi.data.artefacts import Review, review_counts
from jaxepi.data.cases import Cases
from jaxepi.data.reading import read_cases

__all__ = ["Cases", "Review", "read_cases", "review_counts"]
