"""How a minimisation ends, and what the user is then told."""

# A shorter stage may cure those up to `ROUGH`.
SETTLED = 0
UNREACHABLE = 1
NOT_FINITE = 2
ROUGH = 3
UNBOUNDED = 4
UNCONVERGED = 5
STUCK = 6
UNSTABLE = 7
SINGULAR = 8
FLOPPY = 9

CAUSES = {
    UNREACHABLE: (
        "no state meets the held terminals{}. "
        "They contradict each other or the pins; remove one, or ask for less"
    ),
    NOT_FINITE: "the energy is nan or infinite{}. It and its gradient must be finite",
    ROUGH: "the energy's curvature is not finite{}. Make the energy smooth",
    UNBOUNDED: (
        "the energy falls without bound{}. "
        "Add a term or a pin that confines it, or that balances its forces"
    ),
    UNCONVERGED: (
        "Newton's method did not converge{}. Use smaller inputs or a stiffer network, "
        "and check that the energy is smooth and has a minimum"
    ),
    STUCK: "no step lowers the energy{}. Make the energy smooth and finite",
    UNSTABLE: "the state is balanced{} but may be unstable. Change the inputs a little",
    SINGULAR: "the gradient is singular{}: a target lies on a floppy mode. Brace the network",
    FLOPPY: "nothing holds target {target} at one value{}. Connect, brace or pin it",
}
