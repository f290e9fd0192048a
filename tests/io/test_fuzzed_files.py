"""Seeded damage to a file of each kind gives atoms or one line, in little memory."""

import contextlib
import random
import re
import tracemalloc

import numpy as np
import pytest
from reading import DATA, options_of, read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

SAMPLES = sorted(path for path in DATA.glob("*/*") if path.suffix != ".json")
QUICK = [*{path.suffix: path for path in SAMPLES}.values()]  # one of each format
PIECES = [
    *"\n ,;'\"=-+*/^()[]{}#!&$?._:x0\xb2\u0663",
    *("", "-1", "1e999", "1e308", "1e-308", "nan", "9" * 12, "9" * 5000, "999999*", "loop_", "\n;\n", "_JSON ["),
]


def damaged(text, generator):
    for _ in range(generator.choice([1, 1, 2, 4])):
        parts = re.split(generator.choice([r"(\n)", r"([\s=,]+)", r"([\s=,]+)", "()"]), text)
        here, there = generator.randrange(len(parts)), generator.randrange(len(parts))
        piece = generator.choice([*[generator.choice(PIECES)] * 3, parts[there], parts[here] * 2])
        parts[here : here + generator.choice([0, 1, 1, 1, 1, 3, 999])] = [piece]
        text = "".join(parts)
    return text


def outcome(folder, content, name):
    try:
        atoms = read(folder, content, name)
    except ValueError as error:
        assert name in str(error) and "\n" not in str(error) and len(str(error)) < 600, content
        return "refused"
    assert np.isfinite(atoms.positions).all(), content
    with contextlib.suppress(ValueError):
        options_of(atoms)
    return "read"


@pytest.mark.parametrize(
    ("path", "rounds"),
    [
        *(pytest.param(path, 40, id=path.name) for path in QUICK),
        *(pytest.param(path, 2000, id=f"{path.name}-long", marks=pytest.mark.slow) for path in SAMPLES),
    ],
)
def test_random_damage(path, rounds, tmp_path):
    generator, text = random.Random(path.name), path.read_text()
    assert "refused" in {outcome(tmp_path, damaged(text, generator), path.name) for _ in range(rounds)}


@pytest.mark.parametrize("rounds", [80, pytest.param(400, marks=pytest.mark.slow)])
def test_random_damage_to_a_trajectory(rounds, tmp_path):
    read(tmp_path, "O 0 0 0\nH 0 0 1").write(tmp_path / "clean.traj")
    generator, clean, outcomes = random.Random(0), (tmp_path / "clean.traj").read_bytes(), set()
    for _ in range(rounds):
        data = bytearray(clean)
        data[generator.randrange(len(data))] = generator.choice(b"\0\x01\x7f\xff9[")
        outcomes.add(outcome(tmp_path, bytes(data), "a.traj"))
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    "path", [pytest.param(path, id=path.name, marks=() if path in QUICK else pytest.mark.slow) for path in SAMPLES]
)
def test_no_number_makes_a_reader_ask_for_much_memory(path, tmp_path):
    text = path.read_text()
    outcome(tmp_path, text, path.name)  # imports its parser
    tracemalloc.start()
    try:
        for match in [*re.finditer(r"(?<![\w.])\d+(?![\w.])", text)][:12]:
            outcome(tmp_path, f"{text[: match.start()]}999999999{text[match.end() :]}", path.name)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
