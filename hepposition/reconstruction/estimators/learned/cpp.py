"""The features, the networks and the folds in C++. Each follows its Python twin step by step."""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array
from hepposition.reconstruction.estimators.learned.features import FEATURES, FOLDS, FROM_ACROSS
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.estimators.learned.network import HIDDEN
from hepposition.reconstruction.estimators.protocol import Cpp

_SIZES = f"const int n_features = {FEATURES}, n_hidden = {HIDDEN}, n_folds = {FOLDS};\n"

_WITH_PROFILES = """\
inline std::vector<double> along(const Cluster& c, int axis, double sign) {
  const std::vector<float>& q = profile(c, axis);
  const int size = c.size[axis];
  const double unit = 1 / table::typical_charge(c.plane), scale = unit * size;
  const auto bounded = [](double charge) { return charge / (charge + 1); };
  double total = 0;
  for (float charge : q) total += charge;
  const double head = bounded(q.front() * scale), tail = bounded(q.back() * scale);
  const double second = size > 2 ? bounded(q[1] * scale) : 0;
  const double before = size > 2 ? bounded(q[q.size() - 2] * scale) : 0;
  const double offset = to_index(c.cog[axis], c.plane, axis) - middle(c, axis);
  return {1.0 * size, 1.0 * (size == 1), 1.0 * (size == 2), 1.0 * std::min(c.size[1 - axis], 4),
          bounded(total * unit), tail + head, before + second, std::min(head, tail),
          sign * (tail - head), sign * (before - second), sign * offset,
          sign * (tail - head) / (tail + head + 1e-6)};
}

inline std::vector<double> describe(const Cluster& c, int axis, double sign) {
  std::vector<double> features = along(c, axis, sign);
  if (table::handedness(c.plane) != 0) {
    const std::vector<double> across = along(c, 1 - axis, sign * table::handedness(c.plane));
    FROM_ACROSS
  }
  return features;
}
""".replace(
    "FROM_ACROSS", " ".join(f"features[{a}] = across[{b}];" for a, b in FROM_ACROSS.items())
)

_BARE = """\
inline std::vector<double> describe(const Cluster& c, int axis, double sign) {
  const int size = c.size[axis];
  const double total = c.charge / table::typical_charge(c.plane), turn = 2 * std::acos(-1.0);
  const double phase = turn * to_index(c.cog[axis], c.plane, axis);
  const double across = turn * to_index(c.cog[1 - axis], c.plane, 1 - axis);
  return {1.0 * size, 1.0 * (size == 1), 1.0 * (size == 2), 1.0 * std::min(c.size[1 - axis], 4),
          total / (total + 1), std::cos(phase), std::cos(2 * phase), std::cos(across),
          sign * std::sin(phase), sign * std::sin(2 * phase), sign * std::sin(3 * phase),
          sign * std::sin(4 * phase)};
}
"""

_ESTIMATE = """\
inline Estimate estimate(const Cluster& c, int axis, int fold) {
  if (fold < 0 || fold >= n_folds) throw std::out_of_range("hepposition: there is no such fold");
  const double simpler = table::from_cog(axis, c.plane) ? c.cog[axis] : corrected(c, axis);
  const int model = table::model(axis, c.plane);
  if (model < 0 || c.flags & (1 << axis)) return {simpler, NAN, true};
  const double sign = table::sign(axis, c.plane), pitch = table::pitch(axis, c.plane);
  const std::vector<double> features = describe(c, axis, sign);
  float values[4][n_hidden] = {};
  for (int i = 0; i < n_features; ++i) {
    const float value = values[0][i] = static_cast<float>(features[static_cast<std::size_t>(i)]);
    const int size = size_bin(c, axis);
    if (!(table::bounds(model, size, 0, i) <= value && value <= table::bounds(model, size, 1, i)))
      return {simpler, NAN, true};
  }
  for (int layer = 0; layer < 3; ++layer) {
    for (int out = 0; out < (layer < 2 ? n_hidden : 2); ++out) {
      float sum = table::weights(model, fold, layer, out, n_hidden);
      for (int i = 0; i < (layer ? n_hidden : n_features); ++i)
        sum += table::weights(model, fold, layer, out, i) * values[layer][i];
      values[layer + 1][out] = layer < 2 ? std::max(sum, 0.0f) : sum;
    }
  }
  double error = std::exp(values[3][1] / 2.0) * table::error_scale(model);
  if (error < table::least_error(model))
    error = table::upper_bounds() ? table::least_error(model) : NAN;
  if (!table::moves(model)) return {simpler, error * pitch, true};
  return {simpler + values[3][0] * sign * pitch, error * pitch, false};
}
"""

_FOLD_OF = """\
inline int fold_of(const std::vector<Cluster>& event) {
  const std::uint64_t factor = 0x9E3779B97F4A7C15ull;
  std::uint64_t total = 0;
  for (const Cluster& c : event) {
    std::uint64_t mixed = static_cast<std::uint64_t>(c.plane + 1);
    for (int value : {c.first[0], c.first[1], c.size[0], c.size[1]}) {
      mixed = mixed * factor + static_cast<std::uint64_t>(value);
      mixed ^= mixed >> 29;
    }
    total += mixed * factor;
  }
  return static_cast<int>((total >> 32) % n_folds);
}
"""


def cpp_of(corrected: Cpp, networks: Networks, from_cog: Array, *, upper_bounds: bool) -> Cpp:
    """Return the learned estimator, on top of the function `corrected`."""
    tables = vars(networks) | {"from_cog": from_cog, "upper_bounds": np.array(upper_bounds)}
    parts = corrected.code, _SIZES, _WITH_PROFILES if networks.has_profiles[0] else _BARE, _ESTIMATE
    return Cpp({**corrected.tables, **tables}, "\n".join(parts), _FOLD_OF)
