// Algebra on the small matrices of a step, in double precision. LAPACK is not linked, and for a few
// dozen rows a call of NumPy's from Python takes longer than all of the step's other algebra.

using Small = Matrix<double>;

inline Small zeros(Workshop& shop, Size rows, Size columns) {
  const Small x = shop.scratch.matrix<double>(rows, columns);
  std::fill_n(x.data, rows * x.row_step, 0);
  return x;
}

// `y += factor * x`, for rows of a `Small`, whose memory always fills whole vectors.
INLINE void add_multiple(double* y, double factor, const double* x, Size length) {
  for (Size j = 0; j < length; j += kLanes<double>) {
    store(y + j, load<double>(y + j) + factor * load<double>(x + j));
  }
}

// `x y`, where y is a whole `Small`, and x any view.
inline Small product(Workshop& shop, Small x, Small y) {
  const Small result = zeros(shop, x.rows, y.columns);
  for (Size k = 0; k < x.columns; k++) {
    for (Size i = 0; i < x.rows; i++) add_multiple(result.row(i), x(i, k), y.row(k), y.columns);
  }
  return result;
}

inline Small transposed_copy(Workshop& shop, Small x) {
  const Small result = zeros(shop, x.columns, x.rows);
  copy(x.transposed(), result);
  return result;
}

// Coefficients C that make vectors Z orthonormal, given `gram = Z Z'` in the leading square.
//
// This is Gram-Schmidt on the coefficients. It always takes next the vector of which most is left,
// so the strongest directions come first. Dependent vectors give huge coefficients, or NaN.
inline Small whitening(Workshop& shop, Small gram) {
  const Size m = gram.rows;
  const Small left_over = zeros(shop, m, m), pending = zeros(shop, m, m), c = zeros(shop, m, m);
  std::vector<Size> open(m);
  for (Size i = 0; i < m; i++) {
    std::copy_n(gram.row(i), m, left_over.row(i));
    pending(i, i) = 1;
    open[i] = i;
  }
  for (Size k = 0; k < m; k++) {
    Size place = 0;
    for (Size other = 1; other < Size(open.size()); other++) {
      if (left_over(open[other], open[other]) > left_over(open[place], open[place])) place = other;
    }
    const Size pivot = open[place];
    open.erase(open.begin() + place);
    const double inverse = 1 / left_over(pivot, pivot);
    add_multiple(c.row(k), std::sqrt(inverse), pending.row(pivot), m);
    for (const Size i : open) {
      const double factor = -left_over(i, pivot) * inverse;
      add_multiple(left_over.row(i), factor, left_over.row(pivot), m);
      add_multiple(pending.row(i), factor, pending.row(pivot), m);
    }
  }
  return c;
}

// How much `C Z` magnifies the rounding of vectors Z with this Gram matrix, if its rows are unit
// vectors. A NaN in either gives NaN.
inline double magnification(Small c, Small gram) {
  double worst = 0;
  for (Size i = 0; i < c.rows; i++) {
    double square = 0;
    for (Size j = 0; j < gram.rows; j++) square += c(i, j) * c(i, j) * gram(j, j);
    if (std::isnan(square)) return kNaN;
    worst = std::max(worst, square);
  }
  return std::sqrt(worst);
}

// Makes a symmetric matrix tridiagonal by Householder's reflections, which are also applied to the
// rows of `axes` (Golub and Van Loan, Matrix Computations, section 8.3.1).
inline void tridiagonalize(Workshop& shop, Small a, Small axes) {
  const Size m = a.rows;
  const Small work = zeros(shop, 3, m);
  double *v = work.row(0), *w = work.row(1), *along = work.row(2);
  for (Size k = 0; k + 2 < m; k++) {
    std::fill_n(work.data, 3 * work.row_step, 0);
    double square = 0;
    for (Size i = k + 1; i < m; i++) {
      v[i] = a(k, i);
      square += v[i] * v[i];
    }
    if (square < std::numeric_limits<double>::min()) continue;
    const double length = std::copysign(std::sqrt(square), v[k + 1]);
    v[k + 1] += length;
    const double weight = 1 / (length * v[k + 1]);  // The reflection is `I - weight v v'`.
    for (Size i = k + 1; i < m; i++) {
      add_multiple(w, weight * v[i], a.row(i), m);
      add_multiple(along, weight * v[i], axes.row(i), m);
    }
    double overlap = 0;
    for (Size i = k + 1; i < m; i++) overlap += w[i] * v[i];
    add_multiple(w, -weight * overlap / 2, v, m);
    for (Size i = k + 1; i < m; i++) {
      add_multiple(a.row(i), -v[i], w, m);
      add_multiple(a.row(i), -w[i], v, m);
      add_multiple(axes.row(i), -v[i], along, m);
    }
    a(k, k + 1) = -length;
  }
}

// One implicit QR step with Wilkinson's shift, on the rows `first` to `last` of a tridiagonal
// matrix (Golub and Van Loan, section 8.3.5). Its rotations are also applied to the rows of `axes`.
inline void qr_step(double* diagonal, double* beside, Size first, Size last, Small axes) {
  const double half = (diagonal[last - 1] - diagonal[last]) / 2;
  const double square = beside[last - 1] * beside[last - 1];
  const double root = std::copysign(std::sqrt(half * half + square), half);
  double x = diagonal[first] - diagonal[last] + square / (half + root), bulge = beside[first];
  for (Size k = first; k < last; k++) {
    const double length = std::sqrt(x * x + bulge * bulge);
    const double cosine = length > 0 ? x / length : 1, sine = length > 0 ? bulge / length : 0;
    if (k > first) beside[k - 1] = length;
    const double change = sine * (diagonal[k + 1] - diagonal[k]) + 2 * cosine * beside[k];
    diagonal[k] += sine * change;
    diagonal[k + 1] -= sine * change;
    x = beside[k] = cosine * change - beside[k];
    if (k + 1 < last) {
      bulge = sine * beside[k + 1];
      beside[k + 1] *= cosine;
    }
    for (Size j = 0; j < axes.columns; j += kLanes<double>) {
      const auto upper = load<double>(axes.row(k) + j), lower = load<double>(axes.row(k + 1) + j);
      store(axes.row(k) + j, cosine * upper + sine * lower);
      store(axes.row(k + 1) + j, cosine * lower - sine * upper);
    }
  }
}

// The eigenvalues of a symmetric matrix, which is overwritten, in descending order. The rows of
// `axes` are replaced by their combinations with the eigenvectors. On failure the values are NaN.
inline std::vector<double> diagonalize(Workshop& shop, Small a, Small axes) {
  const Size m = a.rows;
  tridiagonalize(shop, a, axes);
  std::vector<double> values(m), beside(m);
  for (Size k = 0; k < m; k++) {
    values[k] = a(k, k);
    beside[k] = k + 1 < m ? a(k, k + 1) : 0;
  }
  const auto is_coupled = [&](Size k) {
    const double size = std::abs(values[k]) + std::abs(values[k + 1]);
    return std::abs(beside[k]) > std::numeric_limits<double>::epsilon() * size;
  };
  Size steps_left = 30 * m;
  for (Size last = m - 1; last > 0; last--) {
    while (is_coupled(last - 1)) {
      if (steps_left-- == 0) return std::vector<double>(m, kNaN);
      Size first = last - 1;
      while (first > 0 && is_coupled(first - 1)) first--;
      qr_step(values.data(), beside.data(), first, last, axes);
    }
  }
  for (Size k = 0; k < m; k++) {
    const Size largest = std::max_element(values.begin() + k, values.end()) - values.begin();
    if (largest == k) continue;
    std::swap(values[k], values[largest]);
    std::swap_ranges(axes.row(k), axes.row(k) + axes.columns, axes.row(largest));
  }
  return values;
}
