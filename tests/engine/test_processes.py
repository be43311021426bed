"""What only shows across processes: the disk cache, Ctrl-C, other processors."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import stochco as sc
from stochco.engine.backend import cache

SCRIPT = (
    "import stochco as sc; r = sc.simulate(sc.load('sir'), runs=30, method='ssa', seed=1, threads=1);"
    "print(repr(float(r.outcomes.end_time.sum())))"
)


def start(script=SCRIPT, **environment):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script], env={**os.environ, **environment}, **options)


def answer(process):
    out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    return float(out)


@pytest.fixture(scope="module")
def expected():
    return float(
        sc.simulate(sc.load("sir"), runs=30, method="ssa", seed=1, threads=1).outcomes.end_time.sum()
    )


@pytest.mark.slow
def test_a_damaged_cache_is_mended_by_two_processes_at_once(tmp_path, expected):
    folder = tmp_path / "a cache with spaces"
    folder.mkdir()
    for i, file in enumerate(sorted(cache.folder().glob("*.kernel"), key=os.path.getmtime)[-500:]):
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 0xFF
        (folder / file.name).write_bytes(data if i % 2 else data[:100])
    both = [start(STOCHCO_CACHE=str(folder)) for _ in range(2)]
    assert [answer(process) for process in both] == [expected] * 2
    stamps = {file: file.stat().st_mtime_ns for file in folder.iterdir()}
    assert answer(start(STOCHCO_CACHE=str(folder))) == expected
    assert stamps == {file: file.stat().st_mtime_ns for file in folder.iterdir()}
    shutil.rmtree(folder)


@pytest.mark.slow
def test_an_unwritable_cache_and_a_processor_without_avx(tmp_path, expected):
    (tmp_path / "file").touch()
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert answer(start(STOCHCO_CACHE=str(tmp_path / "file" / "cache"), **generic)) == expected


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_ends_an_endless_run():
    process = start(
        "import signal, threading, time, stochco as sc\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "m = sc.load('birth-death').set(birth=2)\n"
        "sc.simulate(m, 1, 40, method='ssa', threads=2); print(flush=True)\n"
        "try: sc.simulate(m, 100, 40, method='ssa', threads=2, max_events=1e15)\n"
        "except KeyboardInterrupt:\n"
        "    while threading.active_count() > 1: time.sleep(0.01)\n"
        "    print(1)"
    )
    try:
        process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert answer(process) == 1
    finally:
        process.kill()


@pytest.mark.parametrize(
    "call",
    [
        "sc.extinction_time(m, method='master').value",
        "sum(sc.simulate(m.scaled(50), 1, 2, 2, x, 1).data.I.sum().item() for x in ('tau', "
        "'langevin', 'agents'))",
    ],
)
@pytest.mark.slow
def test_kernels_run_from_the_cache_in_a_process_that_compiles_nothing(call):
    script = f"import stochco as sc; m = sc.load('sis-treatment'); print({call})"
    expected = eval(call, {"sc": sc, "m": sc.load("sis-treatment")})
    assert answer(start(script)) == expected
