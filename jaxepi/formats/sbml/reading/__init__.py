"""How SBML is read: from a libSBML model to its equations, and from those to a document.

## What each part becomes

- Species: a compartment under its id. It holds what the id means in formulas: the amount if
  `hasOnlySubstanceUnits` is true, and otherwise the concentration.
- Boundary or constant species: a compartment that reactions do not change.
- Compartment: its size is built into the rates and starting values.
- Parameter: a parameter. It must stay at or above 0, unless the file's value is negative.
- Local parameter: a parameter under its own id, or `REACTION_ID` where that id is used more than
  once.
- Reaction: flows named by its id, scaled by stoichiometry, conversion factors and compartment
  sizes.
- Function definition: written out wherever it is called.
- Assignment rule: a `let` formula. A species with such a rule is therefore not a compartment.
- Rate rule for a species: one flow for each term.
- Rate rule for a parameter or compartment: an `environment` compartment, which does not count as
  people. It cannot start below 0, and R0 takes it at the value where it settles.
- Initial assignment: a starting value, or a `let` formula.
- Timed event: a step in a parameter, or a pulse in a species.

Numbers are taken as they stand, and units are not converted. Notes, other tools' annotations and
packages that a file does not require, such as layout, have no effect on the equations and are not
kept, even where a Level 2 file names a package of Level 3. An id that is taken, as `t` is by the
time, gains a `_`.

Formulas may use arithmetic, `power`, `root`, `exp`, `ln`, `log`, `abs`, `min`, `max`, `sin`, `cos`,
`tan`, `sec`, `csc`, `cot`, `sinh`, `cosh`, `tanh`, `floor`, `ceiling`, `rem`, `quotient`,
`piecewise`, comparisons, logic, the time and MathML's finite constants. As in every model file, 0/0
is 0.

## Reactions and new infections

In a stochastic run a reaction is one event: its flows share a `reaction`, and each has as its
`batch` the change that one event makes, with the stoichiometry and sizes that the file gives.

What a reaction uses up is matched with what it makes: uninfected with infected first, then in the
order listed.

- `S + I -> 2 I`: S to I, an infection.
- `E -> 0.3 A + 0.7 I`: E to A, and E to I.
- `S <-> I` at `beta*S*I - gamma*I`: S to I, and I to S under the name `ID_reverse`.
- `S -> I` between compartments of different sizes: an outflow from S, and an inflow to I that is an
  infection.
- The rate rules `S' = -beta*S*I` and `I' = beta*S*I - gamma*I`: S to I, because the terms match,
  and an outflow from I.

An inflow to an infected compartment may have no source. It counts as new infection, with a warning,
if its rate depends on both infected and uninfected species. To decide otherwise, save the model as
TOML and edit the flow's `infection`.

## Changing values

- `beta` assigned `R0 * gamma` at the start: set `R0` or `gamma`, and `beta` follows. `beta` itself
  cannot be set.
- `S` assigned `N - I` at the start: change `S` and `I` with `--init`, each on its own. `N` becomes
  a fixed `let` and cannot be set, as `S` would not follow. To change it, save the model as TOML and
  edit both.
- `N` assigned `S + I` at the start: set `S_at_start` and `I_at_start` when you change `S` and `I`.
  A warning says so.
- An event that changes `beta`: set `beta`, which is its value until the first event. The events
  still fire, and `beta_now` is the value in force.

## Events

An event may change parameters and species. Its trigger compares the time with constants, as in
`time >= start` or `time > 30 && time < 60 && policy == 1`. Its new values may use the time and
parameters, including those that events change. Those of species may use the state too.

- An assignment that no rate reads, such as a record of the time of a peak, is dropped with a
  warning. Its trigger and its formula may then be of any form.
- An event that changes species is a pulse under the event's id: one between two species if the
  second gains what the first loses, and otherwise one for each. An output at its very time shows
  the state before it. It is refused if it reads what another assignment changes at that time,
  unless their order is fixed.
- A trigger that is true at time 0 fires only if its `initialValue` is false, so never in Level 2.
- The assignments of one event are simultaneous. Events at one time go by priority, and
  `useValuesFromTriggerTime` is honoured. `time > 30` fires just after `time >= 30`.
- If the result depends on an order that the file leaves open, it is refused.
- A parameter that holds an event's time can be set, swept and fitted, even past another event. It
  is fixed instead where more than 12 events are linked by the parameters they change, and so is a
  parameter used in a priority.

## What is refused

Each of these stops with a message that names it.

- Events: delays other than 0; triggers, or values for parameters, that depend on the state;
  triggers that repeat; changes to compartments or to what has an assignment rule.
- Rules: algebraic rules; constraints; a changing compartment size under a concentration that has no
  rule of its own.
- Reactions: fast reactions; computed stoichiometry; a missing kinetic law.
- MathML: all that is not listed above, such as `delay`, `rateOf` and `factorial`.
- The file: Level 1; required packages such as comp; DOCTYPE and entity declarations; a missing or
  negative starting value.

The limits are these.

- File: 10 MB, with elements nested 200 deep.
- Species, parameters, rules, reactions, flows: 1,000 of each.
- Events: 200.
- One formula, with its functions written out: 20,000 parts, 10,000 characters as text, nested 50
  deep.
- All formulas, with their functions written out: 300,000 parts.
"""
