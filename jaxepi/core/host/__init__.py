"""What touches the host: its files, encodings, cores and floating-point mode."""
