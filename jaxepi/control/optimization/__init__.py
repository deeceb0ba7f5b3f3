"""The control problem as a nonlinear programme, and its solver."""
