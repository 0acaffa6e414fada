// The steps of subspace iteration, each as one call. `operators/fused.py` decides on their use.
// A set of vectors is a matrix from `new_vectors`, with a row for each.

// The inner products of the first `count` vectors with all, multiplied in the precision of `Real`.
template <class Real>
Small gram(Workshop& shop, Matrix<float> x, Size count) {
  constexpr Size side = kVectorBytes == 64 ? 4 : 3;  // of a tile of sums that fits the registers
  constexpr Size run = 4096;                         // So the vectors' parts stay in the cache.
  const Small result = zeros(shop, count, x.rows);
  for (Size first = 0; first < x.columns; first += run) {
    const Matrix<float> part = x.some_columns(first, run);
    shop.team.share(parts_of(count, side), [&](Size task, Size) {
      const Size i = task * side, last = x.rows - 1;
      for (Size j = i; j < x.rows; j += side) {
        Vector<Real> sums[side][side] = {};
        for (Size k = 0; k < part.columns; k += kLanes<Real>) {
          Vector<Real> others[side];
          UNROLLED for (Size c = 0; c < side; c++) {
            others[c] = load<Real>(part.row(std::min(j + c, last)) + k);
          }
          UNROLLED for (Size r = 0; r < side; r++) {
            const Vector<Real> own = load<Real>(part.row(std::min(i + r, last)) + k);
            UNROLLED for (Size c = 0; c < side; c++) sums[r][c] += own * others[c];
          }
        }
        UNROLLED for (Size r = 0; r < side; r++) {
          UNROLLED for (Size c = 0; c < side; c++) {
            if (i + r >= count || j + c > last) continue;
            result(i + r, j + c) += sum_of_lanes<Real>(sums[r][c]);
          }
        }
      }
    });
  }
  for (Size i = 0; i < count; i++) {
    for (Size j = 0; j < i; j++) result(i, j) = result(j, i);
  }
  return result;
}

// `out = C X`, where C may have columns for only the first vectors.
inline void combine(Workshop& shop, Small c, Matrix<float> x, Matrix<float> out) {
  constexpr Size height = kVectorBytes == 64 ? 8 : 4, count = 2, lanes = kLanes<float>, run = 512;
  const Matrix<float> weights = new_vectors(shop, c.columns, round_up(c.rows, height));
  copy(c.transposed(), weights);
  shop.team.share(parts_of(x.columns, run), [&](Size task, Size) {
    const Matrix<float> from = x, to = out.some_rows(0, c.rows), mix = weights;
    for (Size j = task * run; j < std::min((task + 1) * run, from.columns); j += count * lanes) {
      for (Size i = 0; i < to.rows; i += height) {
        Vector<float> sums[height][count] = {};
        for (Size k = 0; k < mix.rows; k++) {
          UNROLLED for (Size v = 0; v < count; v++) {
            const Vector<float> entries = load<float>(from.row(k) + j + v * lanes);
            UNROLLED for (Size r = 0; r < height; r++) sums[r][v] += mix.row(k)[i + r] * entries;
          }
        }
        UNROLLED for (Size r = 0; r < height; r++) {
          UNROLLED for (Size v = 0; v < count; v++) {
            if (i + r < to.rows) store_in(to, i + r, j + v * lanes, sums[r][v]);
          }
        }
      }
    }
  });
}

// Writes a basis for the vectors z, with the strongest directions first. It is orthonormal to about
// float32's eps times the magnification, which is returned. `strengths` gets each `|Z x|^2`.
inline double orthonormalize(Workshop& shop, Matrix<float> z, Matrix<float> basis,
                             double* strengths) {
  const Small inner = gram<double>(shop, z, z.rows), c = whitening(shop, inner);
  combine(shop, c, z, basis);
  const Small overlaps = product(shop, c, inner);
  for (Size r = 0; r < z.rows; r++) {
    const double* row = overlaps.row(r);
    strengths[r] = std::inner_product(row, row + z.rows, row, 0.);
  }
  return magnification(c, inner);
}

// `orthonormalize` for z in any memory order. The two rows of `figures` get the strengths, and the
// squared distance by which rounding to single bytes would be expected to move each vector.
inline double basis(Workshop& shop, Matrix<float> z, Matrix<float> out, Matrix<double> figures) {
  const double magnified = orthonormalize(shop, padded_copy(shop, z), out, figures.row(0));
  for (Size r = 0; r < z.rows; r++) {
    const auto [highest, lowest] = extremes(out, r);
    const double spacing = std::max(highest, -lowest) / std::max(kLargestByte, 1);
    figures(1, r) = spacing * spacing / 12 * z.columns;
  }
  return magnified;
}

// `out = X A'`, with X in any memory order. `second_bytes` is as for `multiply_rounded`.
template <class T>
void times(Workshop& shop, Matrix<T> a, Matrix<float> x, Size second_bytes, Matrix<float> out) {
  std::vector<double> moves(x.rows);
  multiply_rounded(shop, a, padded_copy(shop, x), second_bytes, out, moves.data());
}

// `rough_iterations` of `iteration.py`, with single bytes if it `may_round`. It returns the
// largest magnification, and stops early once that is above `limit`.
template <class T>
double rough_iterations(Workshop& shop, Matrix<T> a, Matrix<float> start, Size rounds,
                        bool may_round, double limit, Matrix<float> out) {
  const Size width = start.rows, second_bytes = may_round ? 0 : -1;
  const Matrix<float> left = padded_copy(shop, start);
  const Matrix<float> right = new_vectors(shop, width, a.columns);
  const Matrix<float> images = new_vectors(shop, width, a.rows);
  std::vector<double> unused(width);
  double worst = 1;
  for (Size round = 0; round < rounds; round++) {
    multiply_rounded(shop, a.transposed(), left, second_bytes, right, unused.data());
    multiply_rounded(shop, a, right, second_bytes, images, unused.data());
    worst = std::max(orthonormalize(shop, images, left, unused.data()), worst);
    if (!(worst <= limit)) return worst;
  }
  multiply_rounded(shop, a.transposed(), left, second_bytes, out, unused.data());
  return worst;
}

// `project` of `iteration.py`: the Ritz triplets of a nearly orthonormal basis, and what the
// probes sample of the residual matrix. It returns the magnification in making the left vectors.
template <class T>
double project(Workshop& shop, Matrix<T> a, Matrix<float> basis, Matrix<float> probes,
               Size second_bytes, Projection out) {
  const Size width = basis.rows, all = width + probes.rows, count = out.right.rows;
  const Matrix<float> x = new_vectors(shop, all, a.columns);
  copy(basis, x);
  if (probes.rows) copy(probes, x.some_rows(width, probes.rows));
  const Matrix<float> y = new_vectors(shop, all, a.rows);
  std::vector<double> moves(all);
  multiply_rounded(shop, a, x, second_bytes, y, moves.data());

  // The rounded vectors are the basis now, so their own Gram matrix makes them orthonormal again.
  const Small of_x = gram<float>(shop, x, width);
  const Small of_y = gram<double>(shop, y, width);
  const Small axes = whitening(shop, of_x);
  const Small half = product(shop, axes, of_y).some_columns(0, width);
  const Small rayleigh = product(shop, axes, transposed_copy(shop, half));
  const std::vector<double> squares = diagonalize(shop, rayleigh, axes);
  const Small to_right = axes.some_rows(0, count);
  combine(shop, to_right, x, out.right);

  // With the left vectors U and the right ones V, a probe g has the sample `A g - U diag(s) V' g`.
  // Its part along U is `U' A g - diag(s) V' g`, and its part across U is `A g - U U' A g`.
  const Small to_left = zeros(shop, count + probes.rows, all);
  for (Size i = 0; i < count; i++) {
    const double value = std::sqrt(squares[i]);
    for (Size j = 0; j < width; j++) to_left(i, j) = to_right(i, j) / value;
    for (Size p = 0; p < probes.rows; p++) {
      double along_left = 0, along_right = 0;
      for (Size j = 0; j < width; j++) {
        along_left += to_left(i, j) * of_y(j, width + p);
        along_right += to_right(i, j) * of_x(j, width + p);
      }
      out.along(i, p) = float(along_left - value * along_right);
      add_multiple(to_left.row(count + p), -along_left, to_left.row(i), all);
    }
  }
  for (Size p = 0; p < probes.rows; p++) to_left(count + p, width + p) = 1;
  combine(shop, to_left, y, out.left);
  for (Size j = 0; j < width; j++) {
    out.values(0, j) = float(std::sqrt(std::max(squares[j], 0.)));
    out.costs(0, j) = of_y(j, j) * moves[j];
  }
  return magnification(to_left.some_rows(0, count), of_y);
}

// Copies u and vt into row-major matrices, with signs that make the largest entry of each row of vt
// positive.
inline void fix_signs(Workshop& shop, Matrix<float> u, Matrix<float> vt, Matrix<float> new_u,
                      Matrix<float> new_vt) {
  float* signs = new_vectors(shop, 1, vt.rows).data;
  copy(vt, new_vt);
  for (Size r = 0; r < vt.rows; r++) {
    const auto [highest, lowest] = extremes(new_vt, r);
    signs[r] = highest >= -lowest ? 1 : -1;
    float* row = new_vt.row(r);
    for (Size j = 0; signs[r] < 0 && j < vt.columns; j++) row[j] = -row[j];
  }
  copy(u, new_u, signs);
}
