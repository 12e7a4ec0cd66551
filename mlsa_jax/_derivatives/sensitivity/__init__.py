"""A result's derivative to a tolerance of its own. docs/derivatives.md states the method.

A derivative is a smooth function of some expectations: of f and its slopes, and for a fit of its second derivatives
too. So one draw is made to hold a draw of each, as a *stack*, and the multilevel mean of `_search/mean` takes that
function of the stack's mean to the tolerance. The *inputs* are theta and then any args, as one vector x.

    `stacks.py`       the fields whose draws are stacks
    `design.py`       where a stack takes its differences, and how those become slopes
    `pilot.py`        what plain draws tell beforehand: the spacing, and whether autodiff can be trusted
    `formulas.py`     the implicit function theorem, as a function of a stack
    `location.py`     where the same draws put the solution, and which constraints hold it
    `goals.py`        the quantities that have the tolerance, and all the errors of the derivative
    `one_round.py`    one multilevel mean, at one point and with one spacing
    `decisions.py`    what changes from one round to the next
    `rounds.py`       the whole run, as a job for the driver
"""
