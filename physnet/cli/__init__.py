"""The `physnet` command."""

import sys
import warnings
from collections.abc import Sequence

from physnet.cli.arguments import build_parser
from physnet.cli.wording import with_flags
from physnet.errors import PhysnetError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""

    options = vars(build_parser().parse_args(argv))
    # This brings in matplotlib, which `--help` can do without.
    from physnet.cli import commands

    command = getattr(commands, options.pop("command"))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            command(**options)
    except (PhysnetError, OSError) as error:
        print(f"physnet: {with_flags(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"physnet: interrupted. {interrupt}".strip(), file=sys.stderr)
        return 130
    return 0


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"physnet: {with_flags(message)}", file=sys.stderr)
