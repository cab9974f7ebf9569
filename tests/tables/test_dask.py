import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster, get_task_stream

import pymc_cs as cs
from tests.reference import simulate


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def table():
    """Groups are spread over all the partitions, and some levels are only in the last."""
    rng = np.random.default_rng(0)
    y, groups = simulate(rng, rng.integers(1, 9, 80), icc=0.2)
    data = pd.DataFrame({"y": y + 1e6, "arm": np.where(groups % 2, "p", "q"), "id": groups // 2})
    data = data.sample(frac=1, random_state=0).reset_index(drop=True)
    position = np.arange(len(y))
    data["f"] = np.where(position > len(y) - 9, "a", np.where(position < 150, "m", "z"))
    return data.assign(x=rng.normal(size=len(y)), dose=position // 130)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.summary(), second.summary(), rtol=1e-6)
    pd.testing.assert_frame_equal(
        first.group_means(None), second.group_means(None), check_index_type=False
    )
    assert first.log_evidence == pytest.approx(second.log_evidence)


def test_fit_runs_on_the_users_cluster(client, table):
    formula = "y ~ x * f + C(dose) + I(x**2) + (1|arm:id)"
    with client.as_current(), dask.config.set(scheduler=client), get_task_stream(client) as stream:
        posterior = cs.fit(formula, dd.from_pandas(table, npartitions=11))
    assert sum("summarise" in str(task["key"]) for task in stream.data) == 11
    expected = cs.fit(formula, table)
    assert_same(posterior, expected)
    pd.testing.assert_frame_equal(posterior.predict(table[:3]), expected.predict(table[:3]))
    with pytest.raises(ValueError, match="never gathered"):
        posterior.to_model()


def test_fit_many_runs_on_the_users_cluster(client, table):
    outcomes = np.random.default_rng(1).normal(size=(len(table), 30))
    outcomes[4, 7] = np.nan
    options = {"formula": "x + (1|arm:id)", "data": table}
    with client.as_current(), dask.config.set(scheduler=client), get_task_stream(client) as stream:
        found = cs.fit_many(da.from_array(outcomes, chunks=(100, 7)), **options)
    assert any("by_blocks" in str(task["key"]) for task in stream.data)
    pd.testing.assert_frame_equal(found, cs.fit_many(outcomes, **options), rtol=1e-6)


def test_gaps_empty_partitions_and_updates(table):
    table = table.assign(x=table["x"].where(table.index >= 60))
    frame = dd.from_pandas(table[:300], npartitions=6)
    with pytest.warns(UserWarning, match="Dropped 60 of"):
        first = cs.fit("y ~ x + f", frame[frame["dose"] != 1], "id")
    kept = pd.concat([table[:300].query("dose != 1"), table[300:]]).dropna()
    with pytest.warns(UserWarning, match="Dropped 60 of"):
        updated = first.update(table[300:])
    assert_same(updated, cs.fit("y ~ x + f", kept, "id", prior=first.prior))
    assert updated.n_dropped == 60


def test_ordered_categories_keep_their_baseline(table):
    table = table.assign(f=pd.Categorical(table["f"], ["unused", "z", "a", "m"]))
    posterior = cs.fit("y ~ f", dd.from_pandas(table, npartitions=30), "id")
    assert posterior.terms == ("Intercept", "f[T.a]", "f[T.m]")
    assert_same(posterior, cs.fit("y ~ f", table, "id"))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ center(x)",
        "y ~ I(x - x.mean())",
        "I(y / y.std()) ~ x",
        "y ~ np.cumsum(x)",
        "I(y - y.groupby(id).transform('first')) ~ x",
    ],
)
def test_terms_that_need_all_the_rows_are_refused(table, formula):
    with pytest.raises(ValueError, match="depends on other rows"):
        cs.fit(formula, dd.from_pandas(table, npartitions=3), "id")


def test_no_two_tasks_look_up_labels_in_one_index(table, monkeypatch):
    """pandas builds an index's hash table without a lock, so threads that share one may fail."""
    running, users, look_up = [], {}, pd.Index.get_indexer

    def recording(index, *args, **kwargs):
        if running:  # the index is kept, so that its id is not used again
            users.setdefault(id(index), (index, set()))[1].add(running[0])
        return look_up(index, *args, **kwargs)

    monkeypatch.setattr(pd.Index, "get_indexer", recording)
    tracking = Callback(
        pretask=lambda *_: running.append(object()), posttask=lambda *_: running.clear()
    )
    first, second = (dd.from_pandas(part, npartitions=3) for part in (table[:200], table[200:]))
    with dask.config.set(scheduler="synchronous"), tracking:
        cs.fit("y ~ f + I(x > 0)", first, ["arm", "id"]).update(second).marginal_means("f")
    shared = [index for index, tasks in users.values() if len(tasks) > 1]
    assert len(users) > 10
    assert not shared
