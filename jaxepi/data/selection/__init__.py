"""Columns, sums and replicates: from tables to series, by choosing, counting and joining.

## Columns

Names and labels match whatever their case, accents and spacing. An exact column name wins over an
expression, and names with spaces or signs can stand in one: `TYPE A + TYPE B`. Backticks settle any
doubt: `` `2019` + `2020` ``. An expression is blank where one of its columns is, or where it
divides by zero.

## Sums

Rows left on one date are summed if a column, such as the province, tells them apart. The sum passes
without a warning only if that column is known to hold places, ages or sexes: by its name, or by
labels such as `5-14` and `female`.

- Any other column, such as `indicator` or `pathogen`: summed, with a warning that names it.
- Rates or codes; bands of age that overlap; nations beside their regions, by an `area type`:
  summed, with a warning.
- A row labelled `Total`, `World`, `Nacional` or the like: left out, with a warning; select it with
  `--where` to read it alone.
- Another row that equals the sum of the rest: summed, with a warning.
- One province is blank on a date: the sum is blank, with a warning.
- One province has no row on a date, after its first: blank if the counts are cumulative, else the
  sum of the rest; with a warning.
- One province is always blank: the sum of the rest, with a warning.
- A row is repeated: counted once, with a warning.
- Two values for one place and date: refused.

## Replicates

Rows that differ in a column named `replicate`, `run`, `trial` or the like are repeated
observations, and are never summed. `--replicates` says the same of any rows that share a time.
`cases.times` then repeats: each time has a row for each replicate, blank where it has no value.
`cases.split_replicates()` gives them one by one.

## Line lists

The series runs from the first to the last date of the rows chosen, for every region of `--by`
alike. Weeks are MMWR weeks unless `--weeks iso` is given; the notes say if the last may be
incomplete. Rows with no date are left out, and rows with the same `id` are each counted; both warn.

## Several files

Files join by date, with blanks where one lacks a date. A file with dates across its header is one
series, named by the part of its file name that the others lack; `NAME=FILE`, or a dictionary in
Python, names it outright. Alone, such a file needs no `--column`, and its series is called `value`.

A column that several files share is joined end to end. If they disagree on a date, choose one as
`NAME.column`.
"""
