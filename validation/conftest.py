"""Long checks, and checks against outside data. Unlike tests/, they compile as users do."""

from tests.fixtures import cli, public_data  # noqa: F401
