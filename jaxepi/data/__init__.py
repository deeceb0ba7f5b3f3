"""Case data: reading tables as people have them, and reviewing their counts."""

from jaxepi.data.cases import Cases
from jaxepi.data.reading import read_cases
from jaxepi.data.review import Review, review_counts

__all__ = ["Cases", "Review", "read_cases", "review_counts"]
