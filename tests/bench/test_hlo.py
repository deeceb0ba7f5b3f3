"""Counts on a small program written by hand, in the form that XLA prints."""

import pytest

from jaxepi.bench.cuda import hlo
from jaxepi.bench.cuda.cards import CARDS

PROGRAM = """
%axpy (p0: f64[4,2048], p1: f32[2048]) -> f64[2048] {
  %p0 = f64[4,2048]{1,0} parameter(0)
  %p1 = f32[2048]{0} parameter(1)
  %row = f64[1,2048]{1,0} slice(%p0), slice={[0:1], [0:2048]}
  %flat = f64[2048]{0} bitcast(%row)
  %wide = f64[2048]{0} convert(%p1)
  %product = f64[2048]{0} multiply(%flat, %wide), metadata={op_name="jit(f)/while/mul"}
  ROOT %sum = f64[2048]{0} add(%product, %flat)
}
%save (p0: f64[200,2048], p1: f64[1,2048], p2: s32[]) -> f64[200,2048] {
  %p0 = f64[200,2048]{1,0} parameter(0)
  %p1 = f64[1,2048]{1,0} parameter(1)
  %p2 = s32[] parameter(2)
  ROOT %put = f64[200,2048]{1,0} dynamic-update-slice(%p0, %p1, %p2, %p2)
}
%test (state: (pred[2048])) -> pred[2048] {
  %state = (pred[2048]{0}) parameter(0)
  %going = pred[2048]{0} get-tuple-element(%state), index=0
  ROOT %copy.1 = pred[2048]{0} copy(%going)
}
%stage (state: (f64[4,2048], f32[2048])) -> (f64[2048]) {
  %state = (f64[4,2048]{1,0}, /*index=1*/f32[2048]{0}) parameter(0)
  %fusion.1 = f64[2048]{0} fusion(%y, %h), kind=kLoop, calls=%axpy
  ROOT %out = (f64[2048]{0}) tuple(%fusion.1)
}
%step (state: (f64[200,2048])) -> (f64[200,2048]) {
  %state = (f64[200,2048]{1,0}) parameter(0)
  %inner = (f64[4,2048]{1,0}, f32[2048]{0}) while(%state), condition=%test, body=%stage
  %fusion.2 = f64[200,2048]{1,0} fusion(%ys, %y, %i), kind=kLoop, calls=%save
}
"""
ENTRY = """ENTRY %main (x: f64[200,2048]) -> f64[200,2048] {
  %x = f64[200,2048]{1,0} parameter(0)
  ROOT %outer = (f64[200,2048]{1,0}) while(%x), condition=%test, body=%step
}
"""


def test_a_kernel_counts_what_it_reads_writes_and_computes():
    launches, members = hlo.solver_step(PROGRAM + ENTRY)
    assert members == 2048
    assert launches == [("copy.1", 2 * 2048, 0), ("fusion.1", (8 + 4 + 8) * 2048, 2 * 2048)]


def test_stages_repeat_and_an_update_in_place_moves_only_its_part():
    launches, _ = hlo.solver_step(PROGRAM + ENTRY, stages=6)
    assert len(launches) == 2 + 6 * 2
    assert ("fusion.2", 2 * 8 * 2048 + 4, 0) in launches


def test_a_program_without_a_loop_has_no_step():
    assert hlo.solver_step(PROGRAM[: PROGRAM.index("%step")]) is None


@pytest.mark.parametrize(
    ("card", "dtype", "teraflops"),
    [("a100", "float64", 9.7), ("rtx4090", "float32", 82.6), ("rtx4090", "float64", 1.29)],
)
def test_the_bound_is_the_data_sheets(card, dtype, teraflops):
    bound = CARDS[card].most_steps_a_second
    assert bound(1000, 1, dtype) == pytest.approx(teraflops * 1e9, rel=0.005)
    assert bound(1, 1000, dtype) == pytest.approx(CARDS[card].bytes_a_second / 1000)
