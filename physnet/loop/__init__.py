"""The compiled loop: a free solve, the nudged solves, a rule and an optimizer's step, in kernels.

It knows no physics and no rule. A physics gives it a `CompiledState` (`protocol.py`), and a rule
gives it a `TracedRule` (`spec.py`). A `Workspace` joins those into the update of one batch, and a
`Stepper` repeats that.
"""
