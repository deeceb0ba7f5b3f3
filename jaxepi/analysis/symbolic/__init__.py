"""R0, the disease-free state and the Jacobian as formulas."""
