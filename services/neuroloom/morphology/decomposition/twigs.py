"""Prunes spines and noise from a skeleton, and joins its disconnected pieces."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from neuroloom.core.arrays import FloatArray, IndexArray, Mask
from neuroloom.neurons import trees
from neuroloom.neurons.anatomy import Part
from neuroloom.neurons.neuron import Neuron, edges_of, part_of, rewired, with_nodes

SPINY_WIDTH_NM = 115
"""Thinner neurites have no spines."""

_NOISE_NM, _CUT_BRANCH_NM, _NEIGHBOURS = 1500, 700, 96
_FAN_NM = 200  # at a larger radius, a step counts by its headway and not by its length
_BEHIND_NM = 8000  # the path behind a node that gives its direction is at least this long


def without_twigs(
    neuron: Neuron, longest_spine_nm: float, spared: Any = (), thick_nm: float = np.inf
) -> Neuron:
    """Prunes the short side branches, and moves their vertices and synapses to the parent branch.

    A twig is kept if it has a node whose `origin` is in `spared`, or if it stays thicker than
    `thick_nm` until it is well clear of its parent, as a branch does that the volume has cut.
    """
    neuron = _from_an_end(neuron)
    is_spared = np.isin(neuron.nodes["origin"], spared) | (neuron.nodes["part"] == Part.SOMA)
    nodes, ends = neuron.nodes, neuron.ends
    parents, radii = nodes["parent"], np.nan_to_num(nodes["radius_nm"])
    reach, onward = trees.longest_paths(parents, neuron.lengths_nm)[0], _fullest_way(neuron)
    is_soma = nodes["part"] == Part.SOMA
    is_side = (parents >= 0) & ((onward[parents] != np.arange(len(ends))) | is_soma[parents])
    # A fork is wider than its shaft.
    shaft = np.median([radii, radii[parents[parents]], radii[onward[onward]]], axis=0)[parents]
    limit = np.where(is_soma[parents] | (shaft > SPINY_WIDTH_NM), longest_spine_nm, _NOISE_NM)
    is_twig = is_side & (reach + neuron.lengths_nm - radii[parents] < limit)
    is_twig &= trees.sums_below(is_spared, ends) == 0
    return pruned(neuron, is_twig & ~_holds_a_branch(neuron, is_twig, thick_nm))


def _holds_a_branch(neuron: Neuron, is_twig: Mask, thick_nm: float) -> Mask:
    """Marks the nodes from which a thick stretch leads well away from the rest of the skeleton."""
    points, parents, radii = (neuron.nodes[name] for name in ("point_nm", "parent", "radius_nm"))
    is_thick, is_kept = radii > thick_nm, trees.sums_above(is_twig, neuron.ends) < 0.5
    is_unbroken = is_kept[trees.nearest_kept(parents, is_kept | ~is_thick)] & ~is_kept
    if not is_unbroken.any():
        return is_unbroken
    gaps, near = scipy.spatial.KDTree(points[is_kept]).query(points)
    is_away = is_unbroken & (gaps > 2 * radii[is_kept][near] + _CUT_BRANCH_NM)
    return trees.sums_below(is_away, neuron.ends) > 0


def pruned(neuron: Neuron, is_cut: Mask) -> Neuron:
    """Removes some nodes and all below them. Their vertices and synapses go to the node above."""
    kept = trees.sums_above(is_cut, neuron.ends) < 0.5
    home = trees.nearest_kept(neuron.nodes["parent"], kept)
    moved = {
        name: columns | {"node": home[columns["node"]]}
        for name, columns in (("vertices", neuron.vertices), ("synapses", neuron.synapses))
    }
    return part_of(replace(neuron, **moved), kept)  # type: ignore[arg-type]


def _fullest_way(neuron: Neuron) -> IndexArray:
    """Returns for each node the child that continues the shaft, judged by volume.

    Length would mislead near a shaft's end, where a spine is often longer than the rest of it.
    """
    radii = np.nan_to_num(neuron.nodes["radius_nm"]).astype(float)
    lengths = neuron.lengths_nm
    if (is_thick := radii > _FAN_NM).any():
        lengths = np.where(is_thick, _headway(neuron), lengths)
    return trees.longest_paths(neuron.nodes["parent"], lengths * (radii + 1) ** 2)[1]


def _headway(neuron: Neuron) -> FloatArray:
    """Returns how far each edge leads away from a point several micrometres behind it.

    In a thick trunk, the path to a spine may run back beside the main one, and makes no headway.
    """
    parents, points = neuron.nodes["parent"], neuron.nodes["point_nm"].astype(float)
    paths = trees.sums_above(neuron.lengths_nm, neuron.ends)
    behind = above = np.where(parents < 0, np.arange(len(parents)), parents)
    while (is_near := (paths - paths[behind] < _BEHIND_NM) & (parents[behind] >= 0)).any():
        behind = np.where(is_near, behind[behind], behind)
    own, before = (
        np.linalg.norm(ends - points[behind], axis=1) for ends in (points, points[above])
    )
    return np.asarray((own - before).clip(0))


def _from_an_end(neuron: Neuron) -> Neuron:
    """Re-roots each tree that has no soma at an end of its shaft."""
    nodes, edges = neuron.nodes, edges_of(neuron)
    roots = np.flatnonzero((nodes["parent"] < 0) & (nodes["part"] != Part.SOMA))
    if not len(roots) or np.bincount(edges[:, 0], minlength=1).max() <= 1:
        return neuron
    tips = trees.followed(_fullest_way(neuron))[roots].tolist()
    return rewired(neuron, edges, nodes["is_bridge"][edges[:, 1]], roots=tips)


def smoothed(neuron: Neuron, rounds: int) -> Neuron:
    """Smooths the node positions. Tips, forks and somata do not move."""
    (parent, child), points = edges_of(neuron).T, neuron.nodes["point_nm"].astype(float)
    on_path = np.bincount(np.append(parent, child), minlength=len(points)) == 2
    is_soma = neuron.nodes["part"] == Part.SOMA
    on_path &= ~is_soma & ~is_soma[neuron.nodes["parent"]]
    for _ in range(rounds):
        neighbours = np.zeros_like(points)
        np.add.at(neighbours, parent, points[child])
        neighbours[child] += points[parent]
        points[on_path] = points[on_path] / 2 + neighbours[on_path] / 4
    return with_nodes(neuron, point_nm=points)


def tangents(points: FloatArray, parents: IndexArray) -> FloatArray:
    own = np.arange(len(parents))
    before = np.where(parents < 0, own, parents)
    lengths = np.linalg.norm(points - points[before], axis=1)
    onward = trees.longest_paths(parents, lengths)[1]
    return trees.unit(points[onward[onward]] - points[before[before]])


def links_from_tips(neuron: Neuron, gap_nm: float) -> tuple[IndexArray, FloatArray]:
    """Returns the links from each tip to other trees' nodes within `gap_nm`, and their lengths."""
    nodes, edges = neuron.nodes, edges_of(neuron)
    points, parts = nodes["point_nm"].astype(float), np.cumsum(nodes["parent"] < 0)
    tips = np.flatnonzero(np.bincount(edges.ravel(), minlength=len(parts)) <= 1)
    count = [*range(1, min(_NEIGHBOURS, len(parts)) + 1)]
    gaps, near = scipy.spatial.KDTree(points).query(
        points[tips], count, distance_upper_bound=gap_nm
    )
    links = np.column_stack([np.repeat(tips, len(count)), near.ravel().clip(max=len(parts) - 1)])
    gaps = gaps.ravel()
    for soma in np.flatnonzero(nodes["part"] == Part.SOMA):
        links = np.vstack([links, np.column_stack([tips, np.full(len(tips), soma)])])
        away = np.linalg.norm(points[tips] - points[soma], axis=1) - nodes["radius_nm"][soma]
        gaps = np.append(gaps, away.clip(0))
    usable = (gaps <= gap_nm) & (parts[links[:, 0]] != parts[links[:, 1]])
    return links[usable], gaps[usable]


def bridged(neuron: Neuron, gap_nm: float) -> Neuron:
    """Joins trees across gaps up to `gap_nm`, shortest first, as in Shapson-Coe et al. (2024)."""
    if neuron.ends[0] == len(neuron.ends):
        return neuron
    edges, (links, gaps) = edges_of(neuron), links_from_tips(neuron, gap_nm)
    every = np.vstack([edges, links])
    chosen = trees.spanning_forest(len(neuron.ends), every, np.append(-np.ones(len(edges)), gaps))
    is_bridge = np.append(neuron.nodes["is_bridge"][edges[:, 1]], np.ones(len(links), bool))
    return rewired(neuron, every[chosen], is_bridge[chosen])
