"""Random netlists over every card that is read, and what ngspice makes of them."""

import re
import subprocess

import numpy as np

TIGHT = ".options reltol=1e-10 vntol=1e-12 abstol=1e-17 itl1=2000"


def run_ngspice(text, folder):
    """Each line `name = value` that it prints. A later one takes the place of an earlier."""
    (folder / "run.cir").write_text(text)
    done = subprocess.run(
        ["ngspice", "-b", "run.cir"], cwd=folder, capture_output=True, text=True, timeout=60
    )
    printed = re.findall(r"(?m)^(\S+) = ([^\s,]+)(?:,(\S+))?$", done.stdout)
    return {name: complex(float(a), float(b)) if b else float(a) for name, a, b in printed}


class RandomNetlist:
    """Its input is V1, on the node `in`. Resistors tie each node to that or to the ground."""

    def __init__(self, seed, hertz=None):
        self.rng = np.random.default_rng(seed)
        self.nodes = ["0", "in", *(f"n{at}" for at in range(self.rng.integers(2, 7)))]
        self.count = 0
        self.lines = [f"Random netlist {seed}", f".param unit={self.number(0.5, 2)} k={{1k*unit}}"]
        self.input = round(self.rng.uniform(-3, 3), 3)
        self.lines.append(f"V1 in 0 DC {self.input} AC {self.input}")
        self.lines.append(f"R0 in n0 {self.ohms()}")
        for at, node in enumerate(self.nodes[2:], 2):
            self.lines.append(f"{self.name('R')} {node} {self.pick(self.nodes[:at])} {self.ohms()}")
        makers = [self.resistor, self.capacitor, self.inductor, self.supply, self.current]
        makers.append(self.subcircuit)
        if hertz is None:
            makers += [self.diode, self.transistor] * 2 + [self.ideal_diode, self.controlled]
        for _ in range(self.rng.integers(2, 9)):
            self.pick(makers)()
        options = ["", "", "gmin=1e-9", "rshunt=1e6", "scale=0.5", "defw=20u defl=5u"]
        self.lines += [f".options {self.pick(options)} temp=27", TIGHT]
        analysis = "op" if hertz is None else f"ac lin 1 {hertz} {hertz}"
        self.lines += [".control", "set numdgt=15", analysis, "print all", ".endc", ".end", ""]
        self.text = "\n".join(self.lines)

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, *settings):
        return " ".join(each for each in settings if self.rng.random() < 0.4)

    def number(self, low, high):
        return f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.4g}"

    def signed(self, most):
        return f"{self.rng.uniform(-most, most):.4g}"

    def name(self, letter):
        self.count += 1
        return f"{letter}_{self.count}"

    def pair(self):
        return " ".join(self.rng.choice(self.nodes, 2, replace=False))

    def ohms(self):
        size = self.number(0.1, 100)
        return self.pick([f"{size}k", f"{{{size}*k}}", f"'2*({size}+1)*k/sqrt(4)'", f"{size}e3Ohm"])

    def behind_resistor(self):
        """A new node, so that a source on it closes no loop."""
        node = self.name("m")
        self.lines.append(f"{self.name('R')} {node} {self.pick(self.nodes)} {self.ohms()}")
        return node

    def resistor(self):
        self.lines.append(f"{self.name('R')} {self.pair()} {self.ohms()} {self.some('m=3')}")

    def capacitor(self):
        self.lines.append(
            f"{self.name('C')} {self.pair()} {self.number(1, 99)}n {self.some('m=2')}"
        )

    def inductor(self):
        ends = f"{self.behind_resistor()} {self.pick(self.nodes)}"
        self.lines.append(f"{self.name('L')} {ends} {self.number(1, 99)}m {self.some('m=2')}")

    def supply(self):
        ends = self.rng.permutation([self.behind_resistor(), self.pick(self.nodes)])
        extras = self.some(f"AC {self.signed(1)} {self.signed(180)}", "SIN(0 1 1k)")
        self.lines.append(f"{self.name('V')} {' '.join(ends)} DC {self.signed(3)} {extras}")

    def current(self):
        extras = self.some("AC 0.1m", "m=2")
        self.lines.append(f"{self.name('I')} {self.pair()} {self.signed(100)}u {extras}")

    def subcircuit(self):
        outer = self.name("outer")
        inner = self.name("inner")
        self.lines += [f".subckt {inner} p q size=1", "R1 p mid {size*k}", "R2 mid q 2k", ".ends"]
        self.lines += [f".subckt {outer} p q params: r=2", ".param twice={2*r}"]
        self.lines += [f"X1 p q {inner} size={{twice}}", f"X2 q 0 {inner}", f".ends {outer}"]
        for _ in range(self.rng.integers(1, 3)):
            self.lines.append(f"{self.name('X')} {self.pair()} {outer} {self.some('r=5')}")

    def diode(self):
        model = self.name("diode")
        settings = self.some(
            f"IS={self.number(1e-16, 1e-6)}",
            f"N={self.number(1, 2)}",
            f"RS={self.number(1, 100)}",
            f"BV={self.number(2, 4)}",
            f"IBV={self.number(1e-6, 1e-2)}",
            "NBV=1.5",
            "CJO=2p",
        )
        self.lines.append(f".model {model} D({settings})")
        ends = f"{self.behind_resistor()} {self.pick(self.nodes)}".split()[:: self.pick([1, -1])]
        self.lines.append(f"{self.name('D')} {' '.join(ends)} {model} {self.some('area=2', 'm=3')}")

    def transistor(self):
        model = self.name("mos")
        kind, sign = self.pick([("NMOS", 1), ("PMOS", -1)])
        settings = self.some(
            f"KP={self.number(2e-5, 2e-4)}",
            f"GAMMA={self.number(0.2, 1)}",
            "PHI=0.8",
            f"LAMBDA={self.number(0.01, 0.1)}",
            f"RSH={self.number(10, 200)}",
            "RD=50",
            "IS=1e-12",
            "JS=1e-4",
            "LD=0.1u",
            "TOX=20n",
            "CGSO=1p",
        )
        self.lines.append(f".model {model} {kind}(LEVEL=1 VTO={sign * 0.7} {settings})")
        drain = self.behind_resistor()
        source = self.pick([*self.nodes[2:], self.behind_resistor()])
        gate = self.name("g")
        supply = self.name("b")
        self.lines.append(
            f"V{gate} {gate} {self.pick(['0', '0', source])} {sign * float(self.number(1, 4))}"
        )
        self.lines.append(f"V{supply} {supply} 0 {-sign * float(self.number(0.5, 3))}")
        nodes = drain, self.pick([gate, gate, gate, *self.nodes[:3]]), source
        own = self.some("W=30u", "L=3u", "m=2", "NRD=0.3", "NRS=2", "AD=1e-9 AS=2e-9")
        bulk = self.pick(["0", source, supply])
        self.lines.append(f"{self.name('M')} {' '.join(nodes)} {bulk} {model} {own}")

    def ideal_diode(self):
        a, b = self.pair().split()
        drop = self.pick([f"V({a},{b})", f"(V({a})-V({b}))"])
        beyond = f"({drop} - {self.signed(0.5).replace('-', '')})"
        law = self.pick(
            [
                f"{{ max({beyond}/1e12, {beyond}/100) }}",
                f"min({beyond}/1e9, {beyond}*0.01)",
                f"uramp({beyond})/k",
                f"{beyond} > 0 ? {beyond}/50 : 0",
            ]
        )
        self.lines.append(f"{self.name('B')} {a} {b} I={law}")

    def controlled(self):
        sensor = self.name("V")
        output = f"{self.behind_resistor()} {self.pick(self.nodes)}"
        letter = self.pick("EFGH")
        if letter == "E":
            self.lines.append(f"{self.name('E')} {output} {self.pair()} {self.signed(2)}")
        elif letter == "G":
            self.lines.append(f"{self.name('G')} {self.pair()} {self.pair()} {self.signed(50)}u")
        else:
            self.lines.append(f"{sensor} {self.behind_resistor()} {self.pick(self.nodes)} 0")
            ends = output if letter == "H" else self.pair()
            self.lines.append(
                f"{self.name(letter)} {ends} {sensor} {self.signed(900 if letter == 'H' else 0.9)}"
            )
