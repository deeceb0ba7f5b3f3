"""The core of the sweep benchmark, which ships so that users can run it on their own devices."""
