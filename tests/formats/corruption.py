"""Random corruption of a file's bytes, for fuzz tests."""

FUZZ_TOKENS = [
    b"-1",
    b"0",
    b"99999999",
    b"1e308",
    b"1e-320",
    b"nan",
    b"inf",
    b"-",
    b'"',
    b"\n",
    b"\0",
]
FUZZ_TOKENS += [
    b",",
    b";",
    b" ",
    b"\t",
    b"\x14",
    b"\xff",
    b"#",
    b":",
    b"/",
    b"x9",
    b"~",
    "²".encode(),
]


def corrupt_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        offset = rng.randrange(min(len(data), rng.choice([60, 1100, len(data)])) + 1)
        token = rng.choice([*FUZZ_TOKENS, rng.randbytes(rng.randint(1, 3))])
        data[offset : offset + rng.choice([len(token), len(token), 0, rng.randrange(12)])] = token
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)
