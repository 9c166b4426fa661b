"""Translates a PTX module to C++, statement by statement, and runs its kernels on the CPU.

Each thread becomes a function that returns at a barrier and is later resumed there; ptx.h
schedules them. instructions.py has the arithmetic.
"""

import ctypes
import functools
import re
from collections import defaultdict
from pathlib import Path

from toolchain import cached, compile_to

from .instructions import Instruction, arithmetic

HERE = Path(__file__).parent
HEADER = (HERE / "ptx.h").read_text()
TRANSLATOR = HEADER + (HERE / "ptx.py").read_text() + (HERE / "instructions.py").read_text()
FLAGS = "-shared -O1 -mfma -ffp-contract=off -fno-math-errno -fwrapv -fno-strict-aliasing -w"
FAULTS = {-4: "a misaligned address", -6: "a trap, or a call of a function"}
SPECIAL_REGISTERS = {
    "%tid.x": "(launch->block.y * launch->block.z == 1 ? thread : thread % launch->block.x)",
    "%tid.y": "(thread / launch->block.x % launch->block.y)",
    "%tid.z": "(thread / launch->block.x / launch->block.y)",
    "%laneid": "(thread % 32)",
    "WARP_SZ": "32",
    **{f"%ntid.{axis}": f"launch->block.{axis}" for axis in "xyz"},
    **{f"%ctaid.{axis}": f"ctaid.{axis}" for axis in "xyz"},
    **{f"%nctaid.{axis}": f"launch->grid.{axis}" for axis in "xyz"},
}


class Launch(ctypes.Structure):
    _fields_ = (
        ("grid", ctypes.c_uint32 * 3),
        ("block", ctypes.c_uint32 * 3),
        ("dynamic_bytes", ctypes.c_uint64),
        ("arguments", ctypes.c_void_p),
        ("trace", ctypes.c_void_p),
        ("trace_capacity", ctypes.c_uint64),
        ("trace_length", ctypes.c_uint64),
    )


class Kernel:
    def __init__(self, library, symbol, shared_bytes):
        self.name, self.function = _demangled(symbol), library[symbol.decode()]
        limits = (ctypes.c_int * 2).in_dll(library, f"{symbol.decode()}_limits")
        self.static_bytes, self.most_threads = limits
        self.most_dynamic_bytes = shared_bytes - self.static_bytes

    def run(self, *configuration):
        """Takes the fields of a `Launch`, and returns the length of the trace."""
        launch = Launch(*configuration)
        if fault := self.function(ctypes.byref(launch)):
            raise RuntimeError(f"{self.name} met {FAULTS[fault]}")
        return launch.trace_length


@functools.cache
def load(ptx):
    """The module as a library. Its calls hold the GIL, as it has one block's worth of registers."""

    def build(path):
        compile_to(translate(ptx), FLAGS.split(), path)

    return ctypes.PyDLL(cached((ptx, TRANSLATOR), ".so", build))


def translate(ptx):
    ptx = re.sub(r"//.*", "", ptx)
    symbols, static_bytes = dict(SPECIAL_REGISTERS), 0
    for bits, name, count in re.findall(
        r"\.shared \.align \d+ \.\D(\d+) ([\w$]+)(?:\[(\d+)\])?;", ptx
    ):
        symbols[name] = str(static_bytes)
        static_bytes += -(-int(count or 1) * int(bits) // 128) * 16
    for name in re.findall(r"\.extern \.shared .* ([\w$]+)\[\];", ptx):
        symbols[name] = str(static_bytes)
    entries = re.findall(r"\.entry ([\w$]+)\((.*?)\)([^{]*)\{(.*?)\n\}", ptx, re.DOTALL)
    return HEADER + "".join(Entry(symbols).translate(*entry, static_bytes) for entry in entries)


class Entry:
    """The translation of one kernel."""

    def __init__(self, symbols):
        self.symbols = dict(symbols)
        self.stops = []
        self.accesses = 0
        #: Labels and stops cut the code into stretches. A register of only one need not be kept.
        self.stretch, self.stretches = 0, defaultdict(set)

    def translate(self, name, parameters, directives, body, static_bytes):
        for i, parameter in enumerate(re.findall(r"([\w$]+)(?:\[\d+\])?\s*(?:,|$)", parameters)):
            self.symbols[parameter] = f"u64(launch->arguments[{i}])"
        depot = re.search(r"\.local \.align \d+ \.b8\s+(\w+)\[(\d+)\]", body)
        if depot:
            self.symbols[depot[1]] = "u64(kept.local)"
        statements = re.sub(r"([\w$]+):\s*\n", r"\1:;", body).split(";")
        code = "\n".join(self.statement(text.lstrip("{} \t\n").strip()) for text in statements)

        kept = [register for register, uses in self.stretches.items() if len(uses) > 1]
        passing = [register for register, uses in self.stretches.items() if len(uses) == 1]
        if not self.stops:
            kept, passing = [], kept + passing
        code = re.sub(
            r"\breg_\w+", lambda m, s=set(kept): f"kept.{m[0]}" if m[0] in s else m[0], code
        )
        most_threads = re.search(r"\.maxntid (\d+)", directives)
        return f"""
struct {name}_registers {{
    alignas(16) char local[{depot[2] if depot else 1}];
    u64 {", ".join(["none", *kept])};
}};
INLINE int {name}_thread({name}_registers& __restrict kept, int at, u32 thread) {{
    u64 {", ".join(["none", *passing])};
    switch (at) {{ {" ".join(f"case {stop}: goto stop{stop};" for stop in self.stops)} }}
    {code}
    return FINISHED;
}}
extern "C" {{
int {name}_limits[] = {{{static_bytes}, {most_threads[1] if most_threads else 1024}}};
int {name}(Launch* given) {{
    return run<{name}_registers, {name}_thread>(given, {static_bytes});
}}
}}
"""

    def statement(self, text):
        if not text or text.startswith("."):
            return ""
        if text.endswith(":"):
            self.stretch += 1
            return f"{text};"
        guard, opcode, rest = re.fullmatch(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", text, re.DOTALL).groups()
        condition = f"if ({self.bits(guard)}) " if guard else ""
        operands = [operand.strip() for operand in re.findall(r"\s*(\{[^}]*\}|[^,]+)", rest)]
        return f"{condition}{{ {self.action(Instruction(opcode, operands, self.bits))} }}"

    def bits(self, operand):
        """An operand as a C++ expression."""
        operand = operand.strip()
        if operand in self.symbols:
            return self.symbols[operand]
        if operand.startswith("!"):
            return "!" + self.bits(operand[1:])
        if re.fullmatch(r"0[fd][0-9A-F]{8,}", operand):
            return f"0x{operand[2:]}ull"
        if re.match(r"-?\d", operand):
            return f"u64({operand.rstrip('U')}ull)"
        register = "reg_" + re.sub(r"\W", "_", operand)
        self.stretches[register].add(self.stretch)
        return register

    def action(self, i):
        match i.name:
            case "bra":
                return f"goto {i.operands[0]};"
            case "ret" | "exit":
                return "return FINISHED;"
            case "trap" | "call":
                return "return TRAPPED;"
            case "membar" | "fence":
                return ""
            case "bar" | "barrier" if "sync" in i.modifiers:
                return self.stop(of_warp="warp" in i.modifiers)
            case "shfl":
                return self.shuffle(i)
            case "ld" | "st" | "atom" | "red":
                return self.access(i)
        return arithmetic(i)

    def stop(self, of_warp):
        self.stops.append(stop := 2 * len(self.stops) + 2 + of_warp)
        self.stretch += 1
        return f"return {stop}; stop{stop}:;"

    def shuffle(self, i):
        target, _, in_range = i.operands[0].partition("|")
        offer = f"exchange[thread] = {i.bits(1)}; {self.stop(of_warp=True)}"
        source, test = {
            "up": ("lane - step", ">="),
            "down": ("lane + step", "<="),
            "bfly": ("lane ^ step", "<="),
            "idx": ("lane & segment | step & ~segment", "<="),
        }[i.modifiers[1]]
        take = f"""{{
            const int lane = thread % 32, step = {i.bits(2)} & 31, segment = {i.bits(3)} >> 8 & 31;
            const int source = {source}, edge = lane & segment | {i.bits(3)} & 31 & ~segment;
            {self.bits(in_range) if in_range else "none"} = source {test} edge;
            {self.bits(target)} = exchange[source {test} edge ? thread - lane + source : thread];
        }}"""
        return offer + take + self.stop(of_warp=True)

    def access(self, i):
        """Generic addresses are the host's; those of shared memory are offsets."""
        place, values = (0, 1) if i.name in ("st", "red") else (1, 0)
        base, _, offset = i.operands[place][1:-1].partition("+")
        address = f"{self.bits(base)} + ({offset or 0})"
        if "shared" in i.modifiers:
            address = f"u64(shared) + u32({address})"
        registers = list(enumerate(i.operands[values].strip("{}").split(",")))
        size, code = i.width // 8 * len(registers), f"const u64 at = {address};"
        if not {"param", "local"} & set(i.modifiers):
            code += f"if (at % {size}) return MISALIGNED;"
        if not {"param", "local", "shared"} & set(i.modifiers):
            self.accesses += 1
            code += f"if (launch->trace) record(thread, {self.accesses}, at, {size});"

        words = f"(({i.type.replace('f', 'u')}*)at)"
        if i.name == "ld":
            return code + "".join(f"{self.bits(r)} = {words}[{j}];" for j, r in registers)
        if i.name == "st":
            return code + "".join(f"{words}[{j}] = {self.bits(r)};" for j, r in registers)
        x = i.value(-1)
        updates = {
            "add": f"old + {x}",
            "inc": f"old >= {x} ? 0 : old + 1",
            "max": f"old > {x} ? old : {x}",
            "min": f"old < {x} ? old : {x}",
            "or": f"old | {x}",
            "exch": x,
        }
        if "cas" in i.modifiers:
            updates["cas"] = f"old == {i.value(-2)} ? {x} : old"
        [update] = [updates[word] for word in i.modifiers if word in updates]
        code += f"const {i.type} old = *({i.type}*)at; *({i.type}*)at = {update};"
        return code + (i.assign("old") if i.name == "atom" else "")


def _demangled(symbol):
    """A kernel's name as its source has it, with the template's arguments."""
    demangle = ctypes.CDLL("libstdc++.so.6")["__cxa_demangle"]
    demangle.restype = ctypes.c_char_p
    signature = (demangle(symbol, None, None, None) or symbol).decode()
    return signature.removeprefix("void ").partition("(")[0].replace(" >", ">")
