"""PTX's arithmetic instructions as C++ statements."""

import re

TYPE = re.compile(r"[usb](8|16|32|64)|f32|f64|pred")
OPERATORS = {"add": "+", "sub": "-", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
ROUNDINGS = {"rzi": "trunc", "rni": "rint", "rmi": "floor", "rpi": "ceil"}
FUNCTIONS = {
    "sqrt": "__builtin_sqrt({})",
    "rsqrt": "1 / __builtin_sqrt({})",
    "rcp": "1 / {}",
    "ex2": "__builtin_exp2({})",
    "lg2": "__builtin_log2({})",
    "neg": "-{}",
}


class Instruction:
    """``name.modifier.….type operands``, of which the first receives the result."""

    def __init__(self, opcode, operands, bits_of):
        self.name, *self.modifiers = opcode.split(".")
        self.operands, self.bits_of = operands, bits_of
        self.types = [word for word in self.modifiers if TYPE.fullmatch(word)]
        self.type = self.types[-1] if self.types else "pred"
        self.width = 1 if self.type == "pred" else int(self.type[1:])
        self.is_float = self.type[0] == "f"

    def bits(self, position):
        return self.bits_of(self.operands[position])

    def value(self, position, type=None):
        type, bits = type or self.type, self.bits(position)
        return self._flushed(f"as_{type}({bits})", type) if type[0] == "f" else f"{type}({bits})"

    def assign(self, value, type=None):
        type = type or self.type
        convert = f"bits_{type}" if type[0] == "f" else type
        return f"{self.bits(0)} = {convert}({self._flushed(value, type)});"

    def _flushed(self, value, type):
        return f"flushed({value})" if type == "f32" and "ftz" in self.modifiers else value


def arithmetic(i):
    value, width = i.value, i.width
    match i.name:
        case "mov":
            return _move(i)
        case "cvta":
            sign = "-" if "to" in i.modifiers else "+"
            return i.assign(i.bits(1) + (f" {sign} u64(shared)" if "shared" in i.modifiers else ""))
        case "cvt":
            rounding = next(
                (f"__builtin_{ROUNDINGS[m]}" for m in i.modifiers if m in ROUNDINGS), ""
            )
            return i.assign(f"{rounding}({value(1)})", i.types[0])
        case name if name in OPERATORS and "cc" not in i.modifiers:
            return i.assign(f"{value(1)} {OPERATORS[name]} {value(2)}")
        case name if name in FUNCTIONS:
            return i.assign(FUNCTIONS[name].format(value(1)))
        case "mul" | "mad" | "fma":
            return _multiply(i)
        case "not":
            return i.assign(("!" if i.type == "pred" else "~") + value(1))
        case "abs":
            return i.assign(f"__builtin_{'fabs' if i.is_float else 'llabs'}({value(1)})")
        case "copysign":
            return i.assign(f"__builtin_copysign({value(2)}, {value(1)})")
        case "min" | "max" if i.is_float:
            return i.assign(f"__builtin_f{i.name}({value(1)}, {value(2)})")
        case "min" | "max":
            x, y = value(1), value(2)
            return i.assign(f"{x} {'<' if i.name == 'min' else '>'} {y} ? {x} : {y}")
        case "shl":
            return i.assign(f"{value(2, 'u32')} >= {width} ? 0 : {i.bits(1)} << {value(2, 'u32')}")
        case "shr":
            x, shift = value(1), value(2, "u32")
            return i.assign(f"{shift} >= {width} ? -({x} < 0) : {x} >> {shift}")
        case "shf":
            both, shift = f"(u64({value(2)}) << 32 | {value(1)})", f"({value(3)} & 31)"
            return i.assign(
                f"{both} << {shift} >> 32" if "l" in i.modifiers else f"{both} >> {shift}"
            )
        case "bfe":
            start, length = value(2, "u32"), value(3, "u32")
            at_the_top = f"{i.type}({i.bits(1)} << ({width} - {start} - {length}))"
            return i.assign(f"{at_the_top} >> ({width} - {length})")
        case "bfi":
            mask = f"(((1ull << {value(4, 'u32')}) - 1) << {value(3, 'u32')})"
            return i.assign(f"{value(2)} & ~{mask} | {i.bits(1)} << {value(3, 'u32')} & {mask}")
        case "prmt":
            return i.assign(f"permuted({value(1)}, {value(2)}, {value(3)})")
        case "clz":
            return i.assign(f"{value(1)} ? __builtin_clzll({value(1)}) - {64 - width} : {width}")
        case "popc":
            return i.assign(f"__builtin_popcountll({value(1)})")
        case "selp":
            return f"{i.bits(0)} = {i.bits(3)} ? {i.bits(1)} : {i.bits(2)};"
        case "setp" if len(i.operands) == 3 and "|" not in i.operands[0]:
            return i.assign(_comparison(i), "pred")
    raise NotImplementedError(f"the mock GPU lacks {'.'.join([i.name, *i.modifiers])} {i.operands}")


def _move(i):
    """It also packs a vector of registers into one, and unpacks it."""
    targets, sources = (operand.strip("{}").split(",") for operand in i.operands)
    width = i.width // max(len(targets), len(sources))
    if len(targets) > 1:
        whole = i.bits(1)
        return "".join(
            f"{i.bits_of(part)} = u{width}({whole} >> {width * j});"
            for j, part in enumerate(targets)
        )
    if len(sources) > 1:
        parts = [
            f"u64(u{width}({i.bits_of(part)})) << {width * j}" for j, part in enumerate(sources)
        ]
        return f"{i.bits(0)} = {' | '.join(parts)};"
    return f"{i.bits(0)} = {i.bits(1)}{' != 0' if i.type == 'pred' else ''};"


def _multiply(i):
    x, y = i.value(1), i.value(2)
    if i.is_float:
        fused = "__builtin_fmaf" if i.width == 32 else "__builtin_fma"
        return i.assign(f"{x} * {y}" if i.name == "mul" else f"{fused}({x}, {y}, {i.value(3)})")
    wide = f"{i.type[0]}{2 * i.width}"
    result = wide if "wide" in i.modifiers else i.type
    product = f"({wide}({x}) * {y} >> {i.width if 'hi' in i.modifiers else 0})"
    return i.assign(product + (f" + {i.value(3, result)}" if i.name == "mad" else ""), result)


def _comparison(i):
    kind, x, y = i.modifiers[0], i.value(1), i.value(2)
    unordered = f"__builtin_isunordered({x}, {y})" if i.is_float else "false"
    if kind in ("nan", "num"):
        return unordered if kind == "nan" else f"!{unordered}"
    ordered = f"{x} {COMPARISONS[kind[:2]]} {y}"
    return f"{unordered} || {ordered}" if kind[2:] == "u" else f"!{unordered} && {ordered}"
