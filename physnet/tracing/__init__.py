"""Kernels derived from torch functions. It knows no physics and no rule.

`recorder` notes a function's tensor operations, `program` reduces them to one group's scalar steps,
`calculus` differentiates those, and `codegen` compiles them. `derived` binds the result to arrays.
`check` compares a user's kernel with torch (`reference`), whenever its `audit` says so.
"""
