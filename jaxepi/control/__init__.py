"""Designing interventions: what can be steered, the best schedules, and what each would avert."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
