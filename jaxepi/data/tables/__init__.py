"""Files and numbers: from bytes, workbooks and DataFrames to named columns.

- **Formats.** Text separated by commas, semicolons, tabs, bars or spaces, gzipped or not, and
  workbooks. The limit is 256 MB, unpacked, and 25 million cells to a sheet. A few cells typed far
  from an xlsx table are passed over. With `--where`, the other rows of a long text file are not
  stored: one county of a 218 MB CSV file takes 0.3 GB at the peak, on Linux with Python 3.11
  (`pytest -s validation/test_case_files.py -k memory`).
- **Layouts.** A row for each time, or times across the header. Titles, `#` comments, rows of units
  and footnotes are passed over. Without a header, the columns are `column1`, `column2` and so on.
  R's row names are `column1`.
- **Numbers.** `1,234.5`, `1.234,5`, `1 234`, `1e3` and `(12)` for −12. `5%` is 5. `NA`, `n/a`, `X`,
  `-` and spreadsheet errors are blanks. So is a suppressed count, such as `<5`, `1-4` or
  `suppressed`, with a warning. Anything else is refused with its line, but only in the rows and
  columns that you ask for.

A text file that is not Unicode is guessed at, and the notes say so. Of a workbook, the first sheet
that has the columns asked for is read.
"""
