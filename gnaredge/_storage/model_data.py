"""A model, with its sample and what was learnt before estimation, as a record of the manifest."""

from dataclasses import replace
from typing import Any

import numpy as np

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.panel import Panel
from gnaredge._data.transforms import STEPS, Step, Transform
from gnaredge._estimation.terms import EDGE_EFFECTS, EDGE_TRENDS, ONES, Series, Term
from gnaredge._model.changes import with_changes
from gnaredge._model.family import ShiftedLog
from gnaredge._model.model_data import ModelData, Sample, check_length, graph_for
from gnaredge._model.specification import DEFAULTS, Specification
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.neighbors import Across, Neighborhood, Neighbors
from gnaredge._operators.weights import Weights
from gnaredge._storage.archive import Arrays, Record, require
from gnaredge._storage.labels import (
    describe_index,
    describe_labels,
    rebuild_index,
    rebuild_labels,
)
from gnaredge._storage.regressors import describe_regressors, rebuild_regressors
from gnaredge._storage.timeline import describe_timeline, rebuild_timeline
from gnaredge._tools.limits import MAX_LAG, MAX_PERIODS
from gnaredge._tools.types import Bools


def describe_model_data(model_data: ModelData, arrays: Arrays) -> dict[str, Any]:
    spec, neighbors, regressors = model_data.spec, model_data.neighbors, model_data.regressors
    groups, link = None, model_data.link
    poisson = {"constant_given": spec.log_constant is not None, "offsets": spec.offsets}
    if neighbors.groups is not None:
        labels = describe_labels(model_data.group_labels)
        groups = {"labels": labels, "members": arrays.add(neighbors.groups)}
    return {
        "edges": describe_edges(model_data.edges, arrays),
        "timeline": describe_timeline(model_data.timeline),
        "values": arrays.add(model_data.sample.panel.values),
        "terms": [_describe_term(term) for term in spec.terms],
        "transform": [
            step.record(arrays.add) for step in model_data.transform.steps if step is not link
        ],
        **({"poisson": vars(link) | poisson} if link else {}),
        "period": spec.period,
        "hold_back": spec.hold_back,
        "missing": spec.missing,
        **({"time_effects": spec.time_effects} if spec.time_effects else {}),
        **({"obs_weights": spec.obs_weights} if spec.obs_weights else {}),
        **({} if model_data.edge_means is None else {"levels": arrays.add(model_data.edge_means)}),
        "weights": neighbors.weights and _describe_weights(neighbors.weights, arrays),
        **({} if model_data.fixed_graph else {"changes": _describe_changes(model_data, arrays)}),
        "groups": groups,
        "covariates": regressors and describe_regressors(regressors, arrays),
    }


def rebuild_model_data(record: Record) -> ModelData:
    panel = rebuild_panel(record)
    edges, n_periods = panel.edges, len(panel.timeline)
    codes, labels = None, tuple[Any, ...]()
    if record.has("groups"):
        labels = rebuild_labels(record.record("groups").get("labels", list))
        codes = record.record("groups").positions("members", len(edges), len(labels))
    transform = Transform(tuple(_rebuild_step(s, len(edges)) for s in record.records("transform")))
    spec = DEFAULTS.updated(
        transform=transform.names,
        period=record.raw("period"),
        hold_back=record.count("hold_back"),
        missing=record.raw("missing"),
        time_effects="time_effects" in record and record.raw("time_effects"),
    ).with_terms(_rebuild_term(term, len(labels)) for term in record.records("terms"))
    require(bool(spec.terms), "the model has no term")
    if "poisson" in record:
        part = record.record("poisson")
        link = ShiftedLog(part.number("constant"), part.number("unit"))
        require(link.constant > 0 and link.unit > 0 and not spec.transform, "the link is invalid")
        given = link.constant if part.get("constant_given", bool) else None
        spec = replace(
            spec, family="poisson", log_constant=given, offsets=part.each("offsets", str)
        )
        transform = Transform((link,))
    across = any(isinstance(term.series, Across) for term in spec.terms)
    require(across == isinstance(edges, JointRows), "the terms and the nodes' series differ")
    check_length(n_periods, spec, transform.lost)
    weights = regressors = None
    if record.has("weights"):
        weights = _rebuild_weights(record.record("weights"), len(edges))
    if record.has("covariates"):
        regressors = rebuild_regressors(record.record("covariates"), edges, n_periods)
    if "obs_weights" in record:
        spec = replace(spec, obs_weights=record.get("obs_weights", str))
        require(spec.obs_weights in getattr(regressors, "variables", ()), "the weights are absent")
    neighbors, unseen = Neighbors(edges.network, weights, codes), None
    if "changes" in record:
        spec, panel, unseen = _rebuild_changes(record.record("changes"), spec, panel)
        empty = np.asarray(np.isnan(panel.values).all(axis=1))
        neighbors = graph_for(spec, neighbors, weights, empty if empty.any() else None)
    sample = Sample(panel, transform.apply(panel))
    edge_means = record.floats("levels", len(edges), 1) if "levels" in record else None
    model_data = ModelData(
        spec,
        edges,
        panel.timeline,
        transform,
        neighbors,
        sample,
        regressors,
        labels,
        edge_means,
        unseen,
        "changes" not in record,
    )
    require(model_data.sizes_change == (panel.sizes is not None), "the sizes are incomplete")
    read = {term.series for term in spec.terms if term.is_covariate} - {ONES}
    require(
        read | {*spec.offsets} == set(model_data.covariates()),
        "the terms and the covariates differ",
    )
    return model_data


def _describe_changes(model_data: ModelData, arrays: Arrays) -> dict[str, Any]:
    panel, unseen, kind = model_data.sample.panel, model_data.unseen, model_data.spec.active
    framed = kind == "frame" and panel.active is not None
    return {
        "active": kind,
        "inactive": arrays.add(np.flatnonzero(~np.asarray(panel.active))) if framed else None,
        "sizes": None if panel.sizes is None else arrays.add(panel.sizes),
        "unseen": None if unseen is None else arrays.add(np.flatnonzero(unseen)),
    }


def _rebuild_changes(
    record: Record, spec: Specification, panel: Panel
) -> tuple[Specification, Panel, Bools | None]:
    def marked(key: str, size: int) -> Bools:
        marks = np.zeros(size, dtype=bool)
        marks[record.positions(key, record.array(key).size, size)] = True
        return marks

    kind = record.choice("active", ("observed", "frame")) if record.has("active") else None
    if kind == "frame":
        active = ~marked("inactive", panel.values.size).reshape(panel.values.shape)
        require(bool(np.isnan(panel.values[~active]).all()), "an inactive edge has a value")
        panel = replace(panel, active=active)
    else:
        panel = with_changes(panel, kind, None)
    if record.has("sizes"):
        sizes = record.floats("sizes", *panel.values.shape)
        require(bool(sizes.min() >= 0), "a size is negative")
        panel = replace(panel, sizes=sizes)
    unseen = marked("unseen", len(panel.edges)) if record.has("unseen") else None
    return replace(spec, active=kind), panel, unseen


def describe_edges(edges: Edges, arrays: Arrays) -> dict[str, Any]:
    if isinstance(edges, JointRows):
        columns = describe_index(edges.node_columns, arrays)
        series = {"nodes": arrays.add(edges.network.nodes), "columns": columns}
        return describe_edges(edges.edges, arrays) | {"node_series": series}
    return {
        "directed": bool(edges.network.directed),
        "source": arrays.add(edges.network.source),
        "target": arrays.add(edges.network.target),
        "nodes": describe_index(edges.nodes, arrays),
        "columns": describe_index(edges.columns, arrays),
    }


def rebuild_panel(record: Record) -> Panel:
    part = record.record("edges")
    nodes, columns = rebuild_index(part.record("nodes")), rebuild_index(part.record("columns"))
    ends = [part.positions(end, len(columns), len(nodes)) for end in ("source", "target")]
    network = EdgeList(ends[0], ends[1], len(nodes), part.get("directed", bool))
    edges = Edges(network, nodes, columns)
    if "node_series" in record.get("edges", dict):
        series = part.record("node_series")
        labels = rebuild_index(series.record("columns"))
        edges = JointRows.of(edges, series.positions("nodes", len(labels), len(nodes)), labels)
    n_periods = record.record("timeline").count("length", 2, MAX_PERIODS)
    values = np.ascontiguousarray(record.floats("values", len(edges), n_periods, gaps=True))
    require(len(columns) > 0, "there are no edges")
    timeline = rebuild_timeline(record.get("timeline", dict))
    require(len(timeline) == n_periods, "the periods do not match the values")
    return Panel(values, bool(np.isnan(values).any()), edges, timeline)


def _describe_term(term: Term) -> dict[str, Any]:
    record = {"name": term.name}
    if term.scope == "absorbed":
        return record | {"kind": "edge_effects" if term == EDGE_EFFECTS else "edge_trends"}
    if term.is_covariate:
        if term.group is not None:
            return record | {"kind": "group_covariate", "column": term.series, "group": term.group}
        return record | {"kind": "covariate"}
    lagged = record | {"lag": term.lag, "group": term.group}
    if not isinstance(term.series, Neighborhood):
        return lagged | {"kind": "own", "scope": term.scope}
    hood = {"stage": term.series.stage, "role": term.series.role}
    if isinstance(term.series, Across):
        return lagged | {"kind": "across"} | hood
    return lagged | {"kind": "neighbors"} | hood | {"own_group": term.series.own_group}


def _rebuild_term(record: Record, n_groups: int) -> Term:
    name = record.get("name", str)
    plain = {
        "covariate": Term(name, name),
        "edge_effects": EDGE_EFFECTS,
        "edge_trends": EDGE_TRENDS,
    }
    kind = record.choice("kind", ("own", "neighbors", "across", "group_covariate", *plain))
    if kind in plain:
        return plain[kind]
    group = record.count("group", 0, n_groups - 1) if record.has("group") else None
    if kind == "group_covariate":
        return Term(name, record.get("column", str), group=group)
    lag = record.count("lag", 0 if kind == "across" else 1, MAX_LAG)
    if kind == "across":
        return Term(name, Across(record.count("stage"), record.raw("role")), lag, group=group)
    if kind == "own":
        return Term(name, None, lag, record.choice("scope", ("global", "edge", "shrunk")), group)
    hood: Series = Neighborhood(
        record.count("stage"), record.raw("role"), record.get("own_group", bool)
    )
    return Term(name, hood, lag, "global", group)


def _rebuild_step(record: Record, n_edges: int) -> Step:
    kind = STEPS[record.choice("name", tuple(STEPS))]
    return kind.from_record(record.count("lag"), lambda name: record.floats(name, n_edges, 1))


def _describe_weights(weights: Weights, arrays: Arrays) -> dict[str, Any]:
    parts = {name: arrays.add(array) for name, array in weights.to_arrays().items()}
    return {"kind": weights.kind, "arrays": parts}


def _rebuild_weights(record: Record, n_edges: int) -> Weights:
    parts = {name: record.record("arrays").array(name) for name in record.get("arrays", dict)}
    weights = Weights.from_arrays(record.get("kind", str), parts)
    require(weights.n_edges == n_edges, "the weights are for other edges")
    return weights
