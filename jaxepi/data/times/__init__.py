"""Times: finding that of each row, and reading it.

- `2020-03-31`, `31/03/2020`, `3/31/20`, `20200331`, `31032020`; columns of year, month and day:
  that date.
- `31 Mar 2020`, `March 31, 2020`, `31 de marzo de 2020`: that date.
- `2020-03-31T18:00:00+02:00`: the date as written; the hour and zone are dropped.
- `43921`; `1585612800`: a spreadsheet's serial date; a Unix time, in UTC.
- `2020-W14`, `202014`; columns of year and week: the last day of that week.
- `2020-03`, `Mar 2020`; columns of year and month: the last day of that month.
- `12`, `Day 12`, `Week 12`: the number 12, in the file's own unit.

A week or month takes its last day because its count is complete then. `2020-W14` is taken as an ISO
week (Monday to Sunday) and other forms as MMWR weeks (Sunday to Saturday), unless the column's name
or a week 53 shows otherwise. Week numbers with no year that run 51, 52, 1, 2 become 51 to 54, with
a warning. A week that spans New Year may carry the calendar's year, as 2022-W52 does for
2 January 2022. It is put in its place, with a warning, if the weeks round it show that.

A date that breaks the file's own sequence is read as it stands, with a warning. That catches a
mistyped year, and the day and month that a spreadsheet swaps in the first twelve days of a month.
"""
