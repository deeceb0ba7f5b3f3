"""From bytes, workbooks and DataFrames to named columns of text."""
