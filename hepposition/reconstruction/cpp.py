"""A calibration in C++: `cluster` and `Calibration.apply` around an estimator's own code."""

from __future__ import annotations

import numpy as np

from hepposition.reconstruction.estimators.protocol import Cpp, Estimator
from hepposition.reconstruction.estimators.quantities import MAX_SIZE
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.response import CHARGE_EDGES, POSITION_BINS

USAGE = """\
// Hit positions from a calibration of hepposition. It needs C++11, and is safe in threads.
//
//   Cluster cluster = cluster_of(plane, {{col, row, charge}, {col, row, charge}});
//   Position hit = position(cluster);  // hit.x, hit.y, hit.x_err, hit.y_err, hit.flags
//
// Lengths are micrometres from the sensor's centre: pitch * (col - (columns - 1) / 2). Planes,
// columns and rows count from 0, and charges are in the unit of the hits that were calibrated on.
// The interface is at the end of this file. setup_name(), plane_names(), estimator() and
// error_source() say what it was made for."""

_TYPES = """\
struct Pixel {
  int col, row;
  double charge;
};

// Index 0 of each pair is x, and 1 is y. Make one with cluster_of or ready_made.
struct Cluster {
  int plane, flags;
  int first[2], size[2];
  double charge, cog[2];
  std::vector<float> profile[2];
};

// An uncertainty is NaN where none is known. Bits 1 and 2 of flags mark a cluster at the edge along
// x and y, and bits 4 and 8 an x and a y from a simpler estimator.
struct Position {
  double x, y, x_err, y_err;
  int flags;
};

namespace detail {

// error is NaN unless the estimator has its own.
struct Estimate {
  double value, error;
  bool fell_back;
};

inline void check_plane(int plane) {
  if (plane < 0 || plane >= table::planes())
    throw std::out_of_range("hepposition: there is no plane " + std::to_string(plane));
}

inline double to_index(double position, int plane, int axis) {
  return position / table::pitch(axis, plane) + table::middle(axis, plane);
}

inline double to_position(double index, int plane, int axis) {
  return (index - table::middle(axis, plane)) * table::pitch(axis, plane);
}

inline double middle(const Cluster& c, int axis) {
  return c.first[axis] + (c.size[axis] - 1) / 2.0;
}

inline int size_bin(const Cluster& c, int axis) {
  return std::min(c.size[axis], table::max_size()) - 1;
}

inline const std::vector<float>& profile(const Cluster& c, int axis) {
  if (c.profile[axis].empty())
    throw std::invalid_argument("hepposition: this estimator needs pixels. Use cluster_of.");
  return c.profile[axis];
}
"""

_SIMULATED = """\
inline double simulated_error(const Cluster& c, int axis, double value) {
  int kind = 0;
  for (int edge = 0; edge < table::charge_edges(); ++edge)
    kind += c.charge >= table::charge_edge(c.plane, edge);
  const double index = to_index(value, c.plane, axis) + 0.5;
  const int bins = table::error_bins();
  const int where = std::min(static_cast<int>((index - std::floor(index)) * bins), bins - 1);
  return table::error(axis, c.plane, size_bin(c, axis), kind, where);
}
"""
_NOT_SIMULATED = "inline double simulated_error(const Cluster&, int, double) { return NAN; }\n"

_INTERFACE = """\
}  // namespace detail

// Returns the index of the plane with this name in the set-up.
inline int plane_index(const std::string& name) {
  const std::vector<std::string> names = plane_names();
  const auto found = std::find(names.begin(), names.end(), name);
  if (name.empty() || found == names.end())
    throw std::out_of_range("hepposition: there is no plane '" + name + "'");
  return static_cast<int>(found - names.begin());
}

// Returns the cluster of these pixels, which may come in any order. Each is given once.
inline Cluster cluster_of(int plane, const std::vector<Pixel>& pixels) {
  detail::check_plane(plane);
  if (pixels.empty()) throw std::invalid_argument("hepposition: a cluster needs a pixel");
  Cluster c = Cluster();
  c.plane = plane;
  for (int axis = 0; axis < 2; ++axis) {
    const int last = table::pixels(axis, plane) - 1;
    int low = last, high = 0;
    for (const Pixel& pixel : pixels) {
      const int index = axis ? pixel.row : pixel.col;
      if (index < 0 || index > last)
        throw std::out_of_range("hepposition: a pixel is outside the sensor");
      low = std::min(low, index);
      high = std::max(high, index);
    }
    c.first[axis] = low;
    c.size[axis] = high - low + 1;
    c.profile[axis].assign(static_cast<std::size_t>(c.size[axis]), 0.0f);
    double total = 0, moment = 0;
    for (const Pixel& pixel : pixels) {
      const int index = axis ? pixel.row : pixel.col;
      const float charge = table::binary(plane) ? 1.0f : static_cast<float>(pixel.charge);
      if (!(charge >= 0) || std::isinf(charge))
        throw std::invalid_argument("hepposition: a charge is negative or undefined");
      c.profile[axis][static_cast<std::size_t>(index - low)] += charge;
      total += charge;
      moment += static_cast<double>(charge) * index;
    }
    const double middle = detail::middle(c, axis);
    const double offset = high > low && total > 0 ? (moment - middle * total) / total : 0;
    c.charge = total;
    c.cog[axis] = detail::to_position(middle + offset, plane, axis);
    if (table::has_edge(axis, plane) && (low == 0 || high == last))
      c.flags |= 1 << axis;
  }
  return c;
}

// Returns a cluster that is known by its centre of gravity. Leave out what the calibration's own
// input did not have.
inline Cluster ready_made(int plane, double x, double y, double charge = 1, int size_x = 1,
                          int size_y = 1) {
  detail::check_plane(plane);
  if (!std::isfinite(x + y + charge) || charge < 0)
    throw std::invalid_argument("hepposition: a position or a charge is undefined");
  Cluster c = Cluster();
  c.plane = plane;
  c.charge = charge;
  for (int axis = 0; axis < 2; ++axis) {
    c.cog[axis] = axis ? y : x;
    c.size[axis] = std::max(axis ? size_y : size_x, 1);
    const double first = detail::to_index(c.cog[axis], plane, axis) - (c.size[axis] - 1) / 2.0;
    c.first[axis] = static_cast<int>(std::nearbyint(first));
  }
  return c;
}

// Returns a cluster's position. Only an estimator that is trained reads the fold: see positions.
inline Position position(const Cluster& c, int fold = 0) {
  detail::check_plane(c.plane);
  detail::Estimate found[2];
  int flags = c.flags;
  for (int axis = 0; axis < 2; ++axis) {
    found[axis] = detail::estimate(c, axis, fold);
    if (!std::isfinite(found[axis].error))
      found[axis].error = detail::simulated_error(c, axis, found[axis].value);
    if (found[axis].fell_back) flags |= 4 << axis;
  }
  return {found[0].value, found[1].value, found[0].error, found[1].error, flags};
}

// Returns the positions of all the clusters of one event, in all planes. On the run that was
// calibrated on, use this: it takes the networks that were not trained on that event.
inline std::vector<Position> positions(const std::vector<Cluster>& event) {
  const int fold = detail::fold_of(event);
  std::vector<Position> found;
  for (const Cluster& c : event) found.push_back(position(c, fold));
  return found;
}
"""
_ONE_FOLD = "inline int fold_of(const std::vector<Cluster>&) { return 0; }\n"


def program(estimator: Estimator) -> Cpp:
    """Return the tables and the code that give this estimator's positions and uncertainties."""
    setup, own = estimator.setup, estimator.cpp()
    grid, planes = Grid.of(setup), range(len(setup.planes))
    tables = {
        "planes": np.array(len(planes)),
        "pitch": grid.pitch,
        "middle": grid.middle,
        "pixels": grid.shape,
        "binary": np.array([setup.readout_of(plane).binary for plane in planes]),
        "max_size": np.array(MAX_SIZE),
        "has_edge": grid.has_edge,
    }
    if simulated := "x/error" in estimator.tables:
        edges = estimator.statistics.typical_charge[:, None] * CHARGE_EDGES[1:-1]
        errors = np.array([estimator.tables[f"{name}/error"] for name in DIRECTIONS], np.float32)
        tables |= {"charge_edges": np.array(edges.shape[1]), "charge_edge": edges}
        tables |= {"error_bins": np.array(POSITION_BINS), "error": errors[:, :, :, :-1]}
    parts = [
        _TYPES,
        own.code,
        own.folds or _ONE_FOLD,
        _SIMULATED if simulated else _NOT_SIMULATED,
        _INTERFACE,
    ]
    return Cpp(tables | dict(own.tables), "\n".join(parts))
