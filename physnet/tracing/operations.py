"""The ATen operations that are traced as they are. Any other is tried through `composed`."""

import concurrent.futures
import functools

import torch

# These have the same name in ATen and in `calculus`.
_PRIMITIVE = (
    "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "erf", "erfc", "sigmoid",
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
    "abs", "floor", "ceil", "trunc", "round", "detach",
)  # fmt: skip

# Each acts on single numbers, and takes its arguments in ATen's order. `calculus` reads these as
# lambdas, with truth as 1 or 0. At a kink, the branches are such that the derivative is autograd's.
ELEMENTWISE = {
    **{name: f"a: {name}(a)" for name in _PRIMITIVE},
    **{name: f"a, b: {name}(a, b)" for name in ("div", "atan2", "hypot", "fmod", "remainder")},
    "add": "a, b, alpha: a + alpha * b",
    "sub": "a, b, alpha: a - alpha * b",
    "rsub": "a, b, alpha: b - alpha * a",
    "mul": "a, b: a * b",
    "floor_divide": "a, b: floor_divide(a, b)",
    "trunc_divide": "a, b: trunc(div(a, b))",
    "neg": "a: -a",
    "same": "a: a",
    "reciprocal": "a: 1 / a",
    "sqrt": "a: pow(a, half)",
    "rsqrt": "a: pow(a, -half)",
    "pow": "a, b: a**b if b.is_Integer else pow(a, b)",
    "logaddexp": """a, b: where(
        lt(a, b), b + log1p(exp(a - b)), where(eq(a, b) - eq(a - b, 0), a, a + log1p(exp(b - a)))
    )""",  # The inner branch is for equal infinities.
    "elu": """a, alpha, scale, inner: scale * where(
        lt(0, a), a, alpha * where(lt(a, 0), sloped(expm1(a * inner), exp(a * inner)), a * inner)
    )""",
    "lerp": "a, b, weight: a + weight * (b - a)",
    "sign": "a: sign(a)",
    "relu": "a: where(le(a, 0), where(a, 0, detach(a)), a)",
    "softplus": "a, beta, linear: softplus(a, beta, linear)",
    "clamp_min": "a, low: where(lt(a, low), low, a)",
    "clamp_max": "a, high: where(lt(high, a), high, a)",
    "flat_clamp_min": "a, low: where(lt(low, a), a, where(lt(a, low), low, detach(a)))",
    "flat_clamp_max": "a, high: where(lt(a, high), a, where(lt(high, a), high, detach(a)))",
    "maximum": "a, b: where(lt(a, b), b, where(lt(b, a), a, (a + b) / 2))",
    "minimum": "a, b: where(lt(a, b), a, where(lt(b, a), b, (a + b) / 2))",
    "where": "test, a, b: where(test, a, b)",
    "masked_fill": "a, test, b: where(test, b, a)",
    "lt": "a, b: lt(a, b)",
    "le": "a, b: le(a, b)",
    "gt": "a, b: lt(b, a)",
    "ge": "a, b: le(b, a)",
    "eq": "a, b: eq(a, b)",
    "ne": "a, b: 1 - eq(a, b)",
    "isnan": "a: 1 - eq(a, a)",
    "logical_not": "a: eq(a, 0)",
    "logical_and": "a, b: where(a, 1 - eq(b, 0), 0)",
    "logical_or": "a, b: where(a, 1, 1 - eq(b, 0))",
    "logical_xor": "a, b: 1 - eq(eq(a, 0), eq(b, 0))",
}

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}

# What `div` is for each `rounding_mode`.
DIVISIONS = {None: "div", "floor": "floor_divide", "trunc": "trunc_divide"}

# These only move numbers about, so running them on labels shows where each one goes.
MOVING = {
    "alias", "clone", "view", "_unsafe_view", "expand", "squeeze", "unsqueeze",
    "permute", "transpose", "t", "flip", "roll",
    "select", "slice", "unbind", "split", "split_with_sizes", "diagonal", "index", "index_select",
    "cat", "stack", "repeat", "copy", "_to_copy",
}  # fmt: skip

# Each folds an axis with an elementwise operation.
FOLDING = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}

# These read a tensor's shape, and none of its values.
SHAPED = {
    "zeros_like", "ones_like", "full_like", "empty_like",
    "new_zeros", "new_ones", "new_full", "new_empty",
}  # fmt: skip


def arity(name: str) -> int:
    """The number of arguments of one of `ELEMENTWISE`."""
    arguments, _, _ = ELEMENTWISE[name].partition(":")
    return len(arguments.split(","))


@functools.cache
def clamp_formulas() -> dict[tuple[str, bool], str]:
    """The formula for each clamp, by its name and by whether its bound is a tensor.

    The slope on the bound is 1, 1/2 or 0, depending on torch's version, so this asks torch.
    """
    # Inside `torch.autograd.grad`, this thread would get only the slopes that its caller needs.
    with concurrent.futures.ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(_ask_for_clamp_formulas).result()


def _ask_for_clamp_formulas() -> dict[tuple[str, bool], str]:
    by_slope = {
        "clamp_min": {1.0: "clamp_min", 0.5: "maximum", 0.0: "flat_clamp_min"},
        "clamp_max": {1.0: "clamp_max", 0.5: "minimum", 0.0: "flat_clamp_max"},
    }
    found = {}
    with torch.inference_mode(False), torch.enable_grad():
        one = torch.ones(1, device="cpu")
        for name, formulas in by_slope.items():
            for bound in (1.0, one):
                clamped = getattr(one.clone().requires_grad_(), name)(bound)
                # Not through autograd's engine, which would forbid a later fork.
                slopes = clamped.grad_fn(one)
                slope = slopes[0] if isinstance(slopes, tuple) else slopes
                found[name, bound is one] = formulas.get(slope.item(), name)
    return found
