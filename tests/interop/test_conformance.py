import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from interop.conformance.runner import CHECKS, address, main, run
from tests.interop.faults import FAULTS, JOB_FAULTS, BaseOnly, Serial
from tests.interop.proxy import Faithful, proxy
from tests.support.daemons import ROOT

BASE = [name for name, check in CHECKS.items() if check.part == "base"]
ADDITIONS = [name for name in CHECKS if name not in BASE]
OF_JOBS = [name for name, check in CHECKS.items() if check.run.__module__.endswith(".jobs")]
NOT_IN_JS = ["cbor-is-read", "a-watch-starts-with-a-snapshot", *OF_JOBS]


def runner(*arguments):
    # With -S no installed package can be imported.
    command = [sys.executable, "-S", "-m", "interop.conformance", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=100)


def named(status, report):
    lines = [line.split() for line in report.splitlines()]
    return [words[2].rstrip(":") for words in lines if words[0] == status]


def through(upstream, cases, timeout):
    """The results of (fault, check) pairs, all at once, since many of them wait out the timeout."""

    def one(case):
        with proxy(address(upstream), case[0]) as broken:
            return run(CHECKS[case[1]], broken, timeout)

    with ThreadPoolExecutor(20) as pool:
        return list(pool.map(one, cases))


def test_alkcall_passes_every_check(daemon):
    done = runner(daemon, "--timeout=30")
    assert (done.returncode, named("passed", done.stdout)) == (0, list(CHECKS)), done.stdout


def test_the_javascript_server_passes_all_that_it_announces(js_server):
    done = runner(js_server, "--timeout=30")
    assert (done.returncode, named("skipped", done.stdout)) == (0, NOT_IN_JS), done.stdout
    assert done.stdout.splitlines()[-2:] == [
        f"base: {len(BASE)} passed, 0 failed, 0 skipped",
        f"additions: {len(ADDITIONS) - len(NOT_IN_JS)} passed, 0 failed, {len(NOT_IN_JS)} skipped",
    ]


def test_the_runner_does_not_import_alkcall():
    code = "import sys, interop.conformance.runner; print('alkcall' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "False\n"


def test_a_base_end_that_serves_one_call_at_a_time_passes_the_base_alone(js_server, capsys):
    class Plain(Serial, BaseOnly):
        def up(self, event):
            return [e for kept in BaseOnly.up(self, event) for e in Serial.up(self, kept)]

    with proxy(address(js_server), Plain) as (host, port):
        assert main([f"{host}:{port}", "--base"]) == 0
        assert named("passed", capsys.readouterr().out) == BASE
        assert main([f"{host}:{port}", *(f"--only={name}" for name in ADDITIONS)]) == 1
    report = capsys.readouterr().out
    assert (named("failed", report), named("skipped", report)) == (["hello"], ADDITIONS[1:])


def test_the_proxy_itself_breaks_nothing(js_server):
    names = [name for name in CHECKS if name not in NOT_IN_JS]
    results = through(js_server, [(Faithful, name) for name in names], timeout=20)
    assert {n: r for n, r in zip(names, results, strict=True) if r.status != "passed"} == {}


@pytest.fixture(scope="module")
def verdicts(js_server):
    return dict(zip(FAULTS, through(js_server, FAULTS.values(), timeout=3), strict=True))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_server_fails_the_right_check(fault, verdicts):
    assert verdicts[fault].status == "failed"
    assert FAULTS[fault][2] in verdicts[fault].reason


def test_a_broken_worker_of_jobs_fails_the_right_check(daemon):
    sound = through(daemon, [(Faithful, name) for name in OF_JOBS], timeout=20)
    assert [result.status for result in sound] == ["passed"] * len(OF_JOBS), sound
    results = through(daemon, JOB_FAULTS.values(), timeout=4)
    for (fault, (_, _, reason)), result in zip(JOB_FAULTS.items(), results, strict=True):
        assert result.status == "failed" and reason in result.reason, (fault, result)


def test_every_check_has_a_fault_that_fails_it():
    assert {check for _, check, _ in (FAULTS | JOB_FAULTS).values()} == set(CHECKS)


def test_a_server_that_says_nothing_or_is_not_there_fails_in_time(capsys):
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        arguments = [f"127.0.0.1:{mute.getsockname()[1]}", "--only=not-found", "--timeout=0.1"]
        assert main(arguments) == 1
        assert "cannot connect" in capsys.readouterr().out
        mute.listen()
        assert main(arguments) == 1
        assert "timed out waiting for" in capsys.readouterr().out


@pytest.mark.parametrize("arguments", [["nowhere"], ["127.0.0.1:1", "--only=none"], ["127.0.0.1:1", "--base", "--only=hello"]])  # fmt: skip
def test_bad_arguments_are_refused_and_do_not_pass_for_success(arguments):
    with pytest.raises(SystemExit) as exit:
        main(arguments)
    assert exit.value.code == 2
