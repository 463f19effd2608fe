"""Runs an analysis on generated runs, and judges every p-value and interval that it returns."""

import re
import shutil
import sys
import zlib
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import count
from unittest import mock

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import neuroloom
from neuroloom.connectome.analyses import catalogue, figures
from neuroloom.connectome.analyses.catalogue import CATALOGUE
from neuroloom.store import queries
from neuroloom.store.neurons import NEURONS, row_of
from neuroloom.store.run import Run
from neuroloom.store.schemas import table_path

LEVEL = 0.05
_TEST = re.compile(r"(^|_)(p|q|pval\w*|fdr)(_|$)")
_END = re.compile(r"(^|_)(low|high|lower|upper|ci\d*)(_|$)(?!quartile)")
# These promise their level for the whole table, and the others for each row.
_CORRECTED = ("q", "p_adjusted")
_TABLES = ("synapses", "cells", "connections", "branches", "spines", "annotations", "neurons")


@dataclass
class Sample:
    """A generated run, with the options to analyse it and the right answers."""

    tables: dict
    """Columns by table. `neurons` is a list of neurons, and `connections` is derived."""
    options: dict = field(default_factory=dict)
    truths: dict = field(default_factory=dict)
    """For each interval's low end, what it should hold: a number, or a function of its table."""
    files: dict = field(default_factory=dict)
    """Columns for each option that names a file."""
    has_effect: tuple = ()
    """The p-values whose own null these data do not meet."""


@dataclass(frozen=True)
class Case:
    analysis: str
    conditions: str
    generate: Callable
    """Makes a `Sample` from a random generator."""
    planted: str | None = None
    """The p-value that should find an effect, if the data have one. Its first row counts."""

    def __str__(self):
        return f"{self.analysis}: {self.conditions}"


def outputs_of(result):
    """Returns the columns of each table, and of the summary as a table of one row."""
    summary = {name: [value] for name, value in result.summary.items()}
    return {"summary": summary} | {name: own.to_pydict() for name, own in result.tables.items()}


def statistics_in(result):
    """Returns the names of the p-values and of the intervals' ends, as `table.column`."""
    return {
        f"{table}.{name}"
        for table, columns in outputs_of(result).items()
        for name in columns
        if _TEST.search(name) or _END.search(name)
    }


def errors_in(result, sample):
    """Returns whether each p-value is a false alarm, and whether each interval misses its truth."""
    outputs, errors = outputs_of(result), {}
    unjudged = statistics_in(result) - set(sample.has_effect)
    for label, truth in sample.truths.items():
        table, name = label.split(".")
        columns, other = outputs[table], name.replace("low", "high")
        low, high = np.array([columns[name], columns[other]], float)
        right = np.array(truth(columns) if callable(truth) else truth, float)
        errors[label] = ((right < low - 1e-12) | (right > high + 1e-12))[np.isfinite(low + high)]
        unjudged -= {label, f"{table}.{other}"}
    for label in sorted(unjudged):
        table, name = label.split(".")
        if not _TEST.search(name):
            raise LookupError(f"{result.name} has an interval {label} with no truth in its Sample")
        p = np.array(outputs[table][name], float)
        alarms = p[np.isfinite(p)] <= LEVEL
        errors[label] = alarms.any(keepdims=True) if name in _CORRECTED and len(alarms) else alarms
    return errors


class Bench:
    """One run folder, whose tables are replaced for each trial."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "run"
        (folder / "first.csv").write_text("pre_id,post_id\n1,2\n")
        off = {"connectome.analyses": "off"}
        neuroloom.import_connectome(folder / "first.csv", self.root, workers=1, settings=off)
        self._tables = Run.open(self.root).tables

    def load(self, sample):
        for name in _TABLES:
            path = self.root / table_path(name)
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        tables = {"synapses": {"pre_id": [], "post_id": []}} | sample.tables
        if neurons := tables.pop("neurons", None):
            self._tables.write("neurons", pa.Table.from_pylist([*map(row_of, neurons)], NEURONS))
        tables = {name: _table_of(columns) for name, columns in tables.items()}
        if {"pre_id", "post_id"} <= set(tables["synapses"].column_names):
            pairs = tables["synapses"].group_by(["pre_id", "post_id"], use_threads=False)
            counts = pairs.aggregate([([], "count_all")])
            tables["connections"] = counts.rename_columns({"count_all": "synapses"})
        for name, table in tables.items():
            self._tables.write_batches(name, table.to_batches(), table.schema)

    def analyse(self, name, sample):
        self.load(sample)
        paths = {option: self.folder / f"{option}.parquet" for option in sample.files}
        for option, path in paths.items():
            pq.write_table(_table_of(sample.files[option]), path)
        return neuroloom.analyse(self.root, name, store=False, **sample.options, **paths)

    def trials(self, case, seeds):
        for seed in seeds:
            sample = case.generate(np.random.default_rng([zlib.crc32(str(case).encode()), seed]))
            if "seed" in CATALOGUE[case.analysis].options.model_fields:
                sample.options["seed"] = seed
            yield self.analyse(case.analysis, sample), sample

    def error_rates(self, case, seeds):
        """Returns each statistic's share of wrong rows, for each seed in which it had a value."""
        rates = defaultdict(list)
        for result, sample in self.trials(case, seeds):
            for label, errors in errors_in(result, sample).items():
                rates[label] += [errors.mean()] if len(errors) else []
        return rates

    def power(self, case, seeds):
        table, name = case.planted.split(".")
        found = [outputs_of(result)[table][name][0] for result, _ in self.trials(case, seeds)]
        return np.mean(np.array(found, float) <= LEVEL)


def _table_of(columns):
    """Builds a table from arrays, and from single values that hold for all rows."""
    rows = max(np.size(values) for values in columns.values())
    return pa.table({name: np.broadcast_to(values, rows) for name, values in columns.items()})


class _Blank:
    """Takes the place of a figure or its axes, and ignores every call."""

    def __getattr__(self, name):
        return self

    def __call__(self, *arguments, **keywords):
        return self

    def __getitem__(self, index):
        return self


@contextmanager
def quickly():
    """Skips what takes most of a small trial's time, and changes no number.

    No figure is drawn, DuckDB starts only once, and the check for missing data is left out.
    """
    blank, numbers = _Blank(), count()
    stand_ins = {"panels": lambda count=1, height=0: (blank, [blank] * count), "_figure": blank}
    modules = {figures, *(sys.modules[one.function.__module__] for one in CATALOGUE.values())}
    with ExitStack() as stack:
        database = stack.enter_context(duckdb.connect(config={"threads": 1}))

        @contextmanager
        def connected(scratch, is_reusable):
            name = f"trial_{next(numbers)}"
            with closing(database.cursor()) as cursor:
                cursor.execute(f"ATTACH ':memory:' AS {name}; USE {name}")
                cursor.execute("SET asof_loop_join_threshold = 0")
                yield cursor
            database.execute(f"DETACH {name}")

        stack.enter_context(mock.patch.object(queries, "connected", connected))
        stack.enter_context(mock.patch.object(figures, "png_of", return_value=b""))
        stack.enter_context(mock.patch.object(catalogue, "lacks", return_value=[]))
        for module in modules:
            for name in stand_ins.keys() & vars(module).keys():
                stack.enter_context(mock.patch.object(module, name, stand_ins[name]))
        yield
