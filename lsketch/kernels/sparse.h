// Products of a CSR matrix with a block of vectors, and of a CSR sketch with a dense matrix. Here
// the vectors are columns, so that each stored entry meets one short, contiguous row of the block.

constexpr Size kMostBlockVectors = 4;  // registers for one row of a block

// Row i of the sparse matrix times `Count` vectors' worth of columns of x.
template <Size Count, class Real, class Index>
INLINE void row_times(const Csr<Real, Index>& a, Size i, const Real* x, Vector<Real>* out) {
  // Several sums at once hide the latency of an addition. A long sum is made in runs, since it
  // would lose digits.
  constexpr Size ways = Count == 1 ? 4 : Count == 2 ? 2 : 1, run = 1024;
  constexpr Size step = Count * kLanes<Real>;
  const auto [first, stop] = a.span(i);
  UNROLLED for (Size v = 0; v < Count; v++) out[v] = Vector<Real>{};
  for (Size entry = first; entry < stop;) {
    const Size end = std::min(entry + run, stop);
    Vector<Real> sums[ways][Count] = {};
    for (; entry + ways <= end; entry += ways) {
      UNROLLED for (Size way = 0; way < ways; way++) {
        const Real* row = x + a.column(entry + way) * step;
        UNROLLED for (Size v = 0; v < Count; v++) {
          sums[way][v] += a.values[entry + way] * load<Real>(row + v * kLanes<Real>);
        }
      }
    }
    for (; entry < end; entry++) {
      const Real* row = x + a.column(entry) * step;
      UNROLLED for (Size v = 0; v < Count; v++) {
        sums[0][v] += a.values[entry] * load<Real>(row + v * kLanes<Real>);
      }
    }
    UNROLLED for (Size way = 0; way < ways; way++) {
      UNROLLED for (Size v = 0; v < Count; v++) out[v] += sums[way][v];
    }
  }
}

// The rows from `first` to `stop` of `sparse_products`, with packed blocks x and z.
template <Size Count, class Real, class Index>
void strip_products(const Csr<Real, Index> a, Size first, Size stop, const Real* x, Real scale,
                    const Matrix<Real> y, Real* z) {
  constexpr Size lanes = kLanes<Real>, width = Count * lanes;
  for (Size i = first; i < stop; i++) {
    Vector<Real> image[Count];
    if (x) row_times<Count>(a, i, x, image);
    UNROLLED for (Size v = 0; v < Count; v++) {
      if (!x) load_rows<Real, 1>(y, i, v * lanes, image + v);
      image[v] *= scale;
      if (x && y.data) store_in(y, i, v * lanes, image[v]);
    }
    if (!z) continue;
    const auto [begin, end] = a.span(i);
    for (Size entry = begin; entry < end; entry++) {
      Real* row = z + a.column(entry) * width;
      const Real value = a.values[entry];
      UNROLLED for (Size v = 0; v < Count; v++) {
        store(row + v * lanes, load<Real>(row + v * lanes) + value * image[v]);
      }
    }
  }
}

// `y = scale * A x` and `z = A' y`, in one read of A. A matrix with no data is left out, and
// without x, y is the input. The rows are cut into strips at `cuts`. Each strip makes its own part
// of z, and the parts are added in order, so the result does not depend on the number of threads.
template <class Real, class Index>
void sparse_products(Workshop& shop, Csr<Real, Index> a, const std::vector<Size>& cuts,
                     Matrix<Real> x, Real scale, Matrix<Real> y, Matrix<Real> z) {
  constexpr Size lanes = kLanes<Real>;
  const Size total = x.data ? x.columns : y.columns, strips = Size(cuts.size()) - 1;
  const Size widest = std::min(round_up(total, lanes), kMostBlockVectors * lanes);
  Real* packed = x.data ? shop.scratch.matrix<Real>(a.columns, widest).data : nullptr;
  const Size parts = !z.data ? 0 : strips == 1 ? 1 : shop.team.size() + 1;
  const Matrix<Real> sums = shop.scratch.matrix<Real>(parts, z.data ? a.columns * widest : 0);
  for (Size j = 0; j < total; j += widest) {
    const Size width = std::min(round_up(total - j, lanes), widest), length = a.columns * width;
    if (x.data) copy(x.some_columns(j, width), Matrix<Real>{packed, a.columns, width, width, 1});
    const Matrix<Real> images = y.data ? y.some_columns(j, width) : y;
    const auto multiply_strip = width == lanes       ? strip_products<1, Real, Index>
                                : width == 2 * lanes ? strip_products<2, Real, Index>
                                : width == 3 * lanes ? strip_products<3, Real, Index>
                                                     : strip_products<4, Real, Index>;
    std::atomic<Size> added{0};
    shop.team.share(strips, [&](Size strip, Size member) {
      Real* part = z.data ? sums.row(strip == 0 ? 0 : 1 + member) : nullptr;
      if (part) std::fill_n(part, length, 0);
      multiply_strip(a, cuts[strip], cuts[strip + 1], packed, scale, images, part);
      if (!part) return;
      while (added != strip) {
        if (shop.team.has_failed()) return;
        std::this_thread::yield();
      }
      Real* sum = sums.data;
      for (Size k = 0; strip > 0 && k < length; k += lanes) {
        store(sum + k, load<Real>(sum + k) + load<Real>(part + k));
      }
      added++;
    });
    if (z.data) copy(Matrix<Real>{sums.data, a.columns, width, width, 1}, z.some_columns(j, width));
  }
}

// The transpose, by a counting sort. Each index is read once, so none can change in between.
template <class Index>
Csr<float, Size> transposed_copy(Workshop& shop, Csr<float, Index> a) {
  Size* starts = shop.scratch.take<Size>(a.columns + 2);
  Size *columns = shop.scratch.take<Size>(a.entries), *rows = shop.scratch.take<Size>(a.entries);
  float* values = shop.scratch.take<float>(a.entries);
  std::fill_n(starts, a.columns + 2, 0);
  for (Size entry = 0; entry < a.entries; entry++) starts[2 + (columns[entry] = a.column(entry))]++;
  for (Size j = 2; j <= a.columns; j++) starts[j] += starts[j - 1];
  Size entry = 0;
  for (Size i = 0; i < a.rows; i++) {
    for (const Size stop = a.span(i).second; entry < stop; entry++) {
      const Size place = starts[1 + columns[entry]]++;
      rows[place] = i;
      values[place] = a.values[entry];
    }
  }
  if (entry != a.entries) a.refuse();
  return {starts, rows, values, a.columns, a.rows, a.entries};
}

// One row of `S A`, for an A whose rows are contiguous and fill a vector. It reads a few whole rows
// at a time, and asks for the next few meanwhile, since the processor cannot foresee them.
template <class T>
void add_bucket(const Csr<float, Size>& s, Size bucket, Matrix<T> a, float* sums, float* out) {
  constexpr Size lanes = kLanes<float>, ways = 6;
  const auto [first, stop] = s.span(bucket);
  const Size last_start = a.columns - lanes;  // The last vector overlaps the one before it.
  std::fill_n(sums, round_up(a.columns, lanes), 0);
  for (Size entry = first; entry < stop; entry += ways) {
    const T *rows[ways], *next[ways];
    float weights[ways];
    UNROLLED for (Size way = 0; way < ways; way++) {
      rows[way] = a.row(s.indices[std::min(entry + way, stop - 1)]);
      next[way] = a.row(s.indices[std::min(entry + ways + way, s.entries - 1)]);
      weights[way] = entry + way < stop ? s.values[entry + way] : 0;
    }
    for (Size j = 0; j < a.columns; j += lanes) {
      Vector<float> sum = {};
      UNROLLED for (Size way = 0; way < ways; way++) {
        if (j * Size(sizeof(T)) % kCacheLine == 0) __builtin_prefetch(next[way] + j);
        sum += weights[way] * load<float>(rows[way] + std::min(j, last_start));
      }
      store(sums + j, load<float>(sums + j) + sum);
    }
  }
  for (Size j = 0; j < a.columns; j += lanes) {
    store(out + std::min(j, last_start), load<float>(sums + j));
  }
}

// `out = S A`, for a dense matrix of bytes or floats, given the transpose of a sparse sketch S.
template <class Index, class T>
void sketch(Workshop& shop, Csr<float, Index> transposed, Matrix<T> a, Matrix<float> out) {
  constexpr Size lanes = kLanes<float>;
  const Csr<float, Size> s = transposed_copy(shop, transposed);
  if (a.column_step == 1 && a.columns >= lanes) {
    const Matrix<float> sums = shop.scratch.matrix<float>(shop.team.size(), a.columns);
    shop.team.share(s.rows, [&](Size bucket, Size member) {
      add_bucket(s, bucket, a, sums.row(member), out.row(bucket));
    });
    return;
  }
  // Otherwise a few columns at a time are first copied, so that their rows are contiguous.
  const Matrix<float> buffers = shop.scratch.matrix<float>(shop.team.size(), a.rows * lanes);
  shop.team.share(parts_of(a.columns, lanes), [&](Size task, Size member) {
    float* rows = buffers.row(member);
    copy(a.some_columns(task * lanes, lanes), Matrix<float>{rows, a.rows, lanes, lanes, 1});
    for (Size bucket = 0; bucket < s.rows; bucket++) {
      Vector<float> sum;
      row_times<1>(s, bucket, rows, &sum);
      store_in(out, bucket, task * lanes, sum);
    }
  });
}
