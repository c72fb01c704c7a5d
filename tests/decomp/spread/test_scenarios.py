"""`Scenarios` in this process, and on a real cluster of two."""

import csv
import gc
import json
import os
import pickle
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

import decomp
from decomp.cli import main
from tests.clusters import eventually
from tests.files import EXAMPLES
from tests.scenario_cases import random_program, whole
from tests.support import highs


@pytest.fixture(params=["here", "cluster"])
def where(request):
    return None if request.param == "here" else request.getfixturevalue("client")


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_parts_are_those_of_the_extensive_form(seed):
    program = random_program(seed, quadratic=seed == 3)
    ours, expected = program.part(range(program.count)).problem, whole(program).problem
    for name in ("c", "row_lower", "row_upper", "lower", "upper"):
        assert getattr(ours, name) == pytest.approx(getattr(expected, name))
    assert abs(ours.A - expected.A).max() == 0 and (seed != 3 or abs(ours.Q - expected.Q).max() < 1e-15)
    assert list(ours.col_names) == list(expected.col_names) and list(ours.row_names) == list(expected.row_names)
    assert program.part(range(4, 6)).problem.col_names[3] == "a@5"


def test_the_result_has_the_first_stage_and_fetches_the_rest(where, tmp_path):
    program = random_program(1)
    result, expected = decomp.solve(program, client=where), decomp.solve(whole(program))
    assert result.status == "optimal" and result.objective == pytest.approx(highs(whole(program).problem)[1])
    assert result.x == pytest.approx(expected.x[:3], abs=1e-6) and result.value("q") == result.block(0).x[1]
    assert result.block(6).x == pytest.approx(expected.block(6).x, abs=1e-6)
    assert result.block(6).value("b") == result.block(6).x[1]
    with pytest.raises(ValueError, match="no block 8"):
        result.block(8)
    files = result.write_scenarios(tmp_path / "out")
    written = {line["name"]: line for path in files for line in csv.DictReader(open(path))}  # noqa: SIM115
    assert len(files) == (1 if where is None else 2) and len(written) == sum(whole(program).problem.shape)
    assert (float(written["b@6"]["value"]), written["b@6"]["block"]) == (result.block(6).x[1], "6")
    assert pickle.loads(pickle.dumps(result)).objective == result.objective
    assert decomp.solve(program, "benders", client=where, warm_start=result).status == "optimal"


def test_scenarios_of_different_sizes_from_a_closure(where):
    def make(k):
        return decomp.Stage(np.arange(2.0, 3 + k), np.ones((1, k + 1)), k + 1, T=[[1.0]])

    result = decomp.solve(decomp.Scenarios(decomp.Stage([0.9]), make, 4), client=where)
    assert result.objective == pytest.approx(0.9 * 3 + 2 / 4) and result.block(4).x.size == 4


def test_an_error_in_make_names_its_scenario(where):
    def program(fifth):
        return decomp.Scenarios(decomp.Stage([1.0]), lambda k: fifth() if k == 5 else decomp.Stage([1.0]), 8)

    for fifth, kind, words in (
        (lambda: 1 / 0, ZeroDivisionError, "make failed for scenario 5: division by zero"),
        (lambda: None, ValueError, "scenario 5: make returned NoneType"),
        (lambda: decomp.Stage([1.0], T=[[1, 2]]), ValueError, r"scenario 5: T has shape \(1, 2\)"),
        (lambda: decomp.Stage([1.0], T={1: [[1]]}), ValueError, "scenario 5: T names stage 1"),
        (lambda: decomp.Stage([1.0], lower=2, upper=1), ValueError, "x0@6"),
    ):
        with pytest.raises(kind, match=words):
            decomp.solve(program(fifth), client=where)


def test_bad_arguments_are_named():
    stage = decomp.Stage([1.0])
    for arguments, words in (
        ((None, print, 2), "first must be"),
        ((stage, [stage], 1), "make must be"),
        ((stage, print, 0), "count"),
        ((stage, print, 2, [0.5, 0.6]), "sum to 1.1"),
    ):
        with pytest.raises(ValueError, match=words):
            decomp.Scenarios(*arguments)


def test_the_coordinator_makes_no_scenario_and_the_workers_let_go(client):
    program, here = random_program(0), os.getpid()
    inner, program.make = program.make, lambda k: 1 / 0 if os.getpid() == here else inner(k)
    result = decomp.solve(program, client=client, time_limit=100)
    assert result.status == "optimal" and result.info["dask_workers"] == 2
    with pytest.raises(ValueError, match=r"dqa needs the whole problem.*schur, partial-inverse, benders"):
        decomp.solve(program, "dqa", client=client)
    del result
    gc.collect()
    eventually(lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.actors)).values()))


def test_a_time_limit_ends_slow_making(client):
    program = decomp.Scenarios(decomp.Stage([1.0]), lambda k: time.sleep(0.5) or decomp.Stage([1.0]), 6)
    result = decomp.solve(program, client=client, time_limit=0.2)
    assert (result.status, result.iterations) == ("time_limit", 0)


@pytest.mark.parametrize("method", ["schur", "benders", "partial-inverse"])
def test_traffic_does_not_grow_with_the_scenarios(client, method):
    options = {"groups": 8, "sample": 0} if method == "benders" else {}
    few, many = (
        decomp.solve(random_program(0, n), method, client=client, max_iter=4, **options).info for n in (20, 200)
    )
    assert many["bytes_per_iteration"] < 1.5 * few["bytes_per_iteration"]
    assert many["bytes_placed"] < 1.5 * few["bytes_placed"]


def test_the_command_draws_the_same_sample_on_the_workers(client, capsys, tmp_path):
    answers, tables = [], []
    for more in ([], ["--scheduler", client.scheduler.address]):
        arguments = ["--scenarios", "150", "--seed", "3", "--json", "--solution", str(tmp_path / "x.csv"), *more]
        assert main(["solve", str(EXAMPLES / "bakery"), *arguments]) == 0
        answers.append(json.loads((printed := capsys.readouterr()).out))
        tables.append(list(csv.reader((tmp_path / "x.csv").read_text().splitlines())))
    assert "made by the workers" in printed.err and answers[1]["branching"] == answers[0]["branching"]
    assert answers[1]["objective"] == pytest.approx(answers[0]["objective"], rel=1e-7)
    assert [line[:3] for line in tables[0]] == [line[:3] for line in tables[1]]
    values = [[float(line[3]) for line in table[1:]] for table in tables]
    assert values[1] == pytest.approx(values[0], abs=1e-4)


def test_a_lost_worker_s_scenarios_are_made_again(client):
    program, pid = random_program(1, 40), client.run(os.getpid).popitem()[1]

    def kill(record):
        if record.iteration == 2:
            psutil.Process(pid).kill()

    result = decomp.solve(program, "benders", client=client, callback=kill, sample=0)
    assert result.status == "optimal" and result.info["lost_workers"] == 1
    assert result.objective == pytest.approx(highs(whole(program).problem)[1], rel=1e-5) and result.block(40).x.size


def test_a_loss_after_the_solve_leaves_the_other_workers_scenarios(client):
    result = decomp.solve(random_program(1), client=client)
    psutil.Process(client.run(os.getpid).popitem()[1]).kill()
    fetched = 0
    for node in (1, 7):
        with suppress(ConnectionError):
            fetched += result.block(node).x.size > 0
    assert fetched == 1
