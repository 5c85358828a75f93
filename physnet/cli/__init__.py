"""The `physnet` command."""

import sys
import warnings
from collections.abc import Sequence

from physnet.errors import PhysnetError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    from physnet.cli import commands
    from physnet.cli.arguments import build_parser

    options = vars(build_parser().parse_args(argv))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"physnet: {message}", file=sys.stderr
            )
            getattr(commands, options.pop("command"))(**options)
    except (PhysnetError, OSError) as error:
        print(f"physnet: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"physnet: interrupted. {interrupt}".strip(), file=sys.stderr)
        return 130
    return 0
