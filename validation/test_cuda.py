"""The public functions' programs compile for a GPU, and their steps do not split.

`make test-cuda` installs the compiler and runs this. No GPU is needed, and nothing is timed.
"""

import importlib.util
import re

import pytest

from jaxepi.bench.cuda import hlo
from jaxepi.bench.cuda.compiler import compile_for
from jaxepi.bench.cuda.programs import CALLS

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("jax_cuda12_plugin"), reason="the 'compile' extra is not installed"
)

# The most kernels in a step, and bytes for each member and step. A fit has too few lanes to tell.
LIMITS = {
    "gradients": (4, 1100),
    "final": (3, 250),
    "daily": (5, 250),
    "peaks": (3, 300),
    "float32": (3, 125),
    "file": (3, 250),
    "groups": (20, 29_000),
    "r0": (45, 2300),
    "fits": (16, None),
    "filter": (64, 7000),
    "binomial": (45, 1800),
    "exact": (5, 150),
    "particles": (45, 1100),
}


def test_every_program_has_a_limit():
    assert set(LIMITS) == set(CALLS)


@pytest.mark.parametrize("name", LIMITS)
def test_a_step_does_not_split(name):
    kernels, bytes_ = LIMITS[name]
    rows = compile_for("a100", name, with_peer=False)
    assert 0 < max(row["kernels_per_step"] or 0 for row in rows) <= kernels
    assert bytes_ is None or 0 < rows[-1]["bytes_per_member_step"] <= bytes_


def test_daily_output_is_written_once(tmp_path):
    (row,) = compile_for("a100", "daily", tmp_path, with_peer=False)
    text, size = (tmp_path / "daily.hlo").read_text(), row["members"] * 201 * 4 * 8
    (entry,) = hlo.parse(text[text.index("ENTRY") :]).values()
    whole = [x for x in entry.values() if x.bytes >= size and x.opcode in ("fusion", "copy")]
    # Outside the loops there is only the kernel that clears the room, which reads nothing.
    assert [x.operands for x in whole] == [[]]
    assert not re.search(r"f64\[\d+,201,4\]\S* (copy|transpose)\(", text)


@pytest.mark.parametrize("card", ["h100", "rtx4090"])
def test_the_command_on_other_cards(card, cli):
    (row,) = cli("bench", "--compile-for", card, "--workloads", "A", "--json").json["programs"]
    assert (row["name"], row["spill_bytes"]) == ("final", 0)
    assert row["kernels_per_step"] <= 3
    assert row["diffrax"]["bytes_per_member_step"] > 10 * row["bytes_per_member_step"]
