"""A saved fit's parts, to edit by hand or at random and write back with valid checksums."""

import copy
import io
import json
import zipfile

import numpy as np

ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 7, 10**9, 10**30, 0.5, 1e-12, 1e300, "", "x", "y ~ x", "`", "rw2", "a/b", [], [[]]),
    *({}, [1, "a"], {"type": "float", "text": "nan"}, {"type": "array", "number": 0}, {"type": "unknown"}),
    *({"type": "range", "start": 0, "stop": 10**12, "step": 1}, {"type": "tuple", "items": [1, 2]}),
]


class Parts:
    def __init__(self, path):
        with zipfile.ZipFile(path) as archive:
            self.document = json.loads(archive.read("fit.json"))
            members = [archive.read(f"arrays/{number}.npy") for number in range(self.document["arrays"])]
        self.arrays = [np.load(io.BytesIO(member)) for member in members]

    @property
    def formula(self):
        return self.document["model"]["formulas"][0]

    def copy(self):
        twin = copy.copy(self)
        twin.document = json.loads(json.dumps(self.document))
        twin.arrays = list(self.arrays)
        return twin

    def add(self, array):
        self.arrays.append(array)
        self.document["arrays"] += 1
        return {"type": "array", "number": len(self.arrays) - 1}

    def places(self):
        """Each list or object of the document with each of its keys."""
        found, waiting = [], [self.document]
        while waiting:
            holder = waiting.pop()
            for key in list(holder) if isinstance(holder, dict) else range(min(len(holder), 6)):
                found.append((holder, key))
                if isinstance(holder[key], dict | list):
                    waiting.append(holder[key])
        return found

    def write(self, path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("fit.json", json.dumps(self.document))
            for number, array in enumerate(self.arrays):
                with archive.open(f"arrays/{number}.npy", "w") as member:
                    np.save(member, array)
        return path


def pick(items, generator):
    return items[generator.integers(len(items))]


def mutate_document(parts, generator):
    """Returns what it did."""
    places = parts.places()
    holder, key = pick(places, generator)
    choice = generator.random()
    if choice < 0.15:
        del holder[key]
        return f"deleted {key!r}"
    other, name = pick(places, generator)
    holder[key] = copy.deepcopy(other[name] if choice < 0.4 else pick(ODD_VALUES, generator))
    return f"set {key!r} to {holder[key]!r:.80}"


def _with_entry(value):
    def change(array):
        changed = array.copy()
        changed.flat[array.size // 2] = value
        return changed

    return change


_ARRAY_CHANGES = {
    "shorter": lambda array: array[:-1],
    "narrower": lambda array: array[..., :-1],
    "empty": lambda array: array[:0],
    "longer": lambda array: np.concatenate([array, array]),
    "wider": lambda array: np.concatenate([array, array], axis=-1),
    "flat": np.ravel,
    "deeper": lambda array: array[None],
    "transposed": np.transpose,
    "reversed": np.flip,
    "zero": np.zeros_like,
    "negated": np.negative,
    "huge": lambda array: array * 10**15,
    **{
        f"as {kind}": lambda array, kind=kind: array.astype(kind)
        for kind in ("i1", "u8", "f2", ">f8", "c16", "?", "U3")
    },
    **{f"with {value}": _with_entry(value) for value in (np.nan, np.inf, -1, 10**9)},
}


def mutate_array(parts, generator):
    while True:
        number, name = generator.integers(len(parts.arrays)), pick(list(_ARRAY_CHANGES), generator)
        try:
            with np.errstate(all="ignore"):
                parts.arrays[number] = _ARRAY_CHANGES[name](parts.arrays[number])
        except (TypeError, ValueError, IndexError, OverflowError):  # The change does not apply to this array.
            continue
        return f"array {number} {name}"


def mutate_bytes(content, generator):
    """Half of the changes go to the zip's directory, where no checksum guards them."""
    start = content.index(b"PK\1\2") if generator.random() < 0.5 else 0
    place, length = generator.integers(start, len(content)), generator.integers(1, 9)
    new = pick([b"", generator.bytes(length), b"\xff" * length, bytes(length)], generator)
    return content[:place] + new + content[place + length :]
