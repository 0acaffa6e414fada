// Vectors of `kVectorBytes` bytes, by the vector extensions of GCC and Clang: loading them from a
// matrix with any strides, and storing them. This file is compiled once for each instruction set.

#define UNROLLED _Pragma("GCC unroll 16")
#define INLINE [[gnu::always_inline]] inline

template <class T>
constexpr Size kLanes = kVectorBytes / Size(sizeof(T));

template <class T>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Vector = typename VectorOf<T>::Type;

template <class Lane, class T, std::size_t... lane>
INLINE Vector<Lane> load_lanes(const T* from, std::index_sequence<lane...>) {
  return Vector<Lane>{Lane(from[lane])...};
}

// A vector of consecutive entries, each cast to `Lane`.
template <class Lane, class T>
INLINE Vector<Lane> load(const T* from) {
  if constexpr (std::is_same_v<Lane, T>) {
    Vector<Lane> vector;
    std::memcpy(&vector, from, sizeof vector);
    return vector;
  } else if constexpr (std::is_same_v<Byte, T> && std::is_same_v<Lane, float>) {
    return __builtin_convertvector(load<std::int32_t>(from), Vector<float>);
  } else {
    return load_lanes<Lane>(from, std::make_index_sequence<kLanes<Lane>>());
  }
}

template <class T>
INLINE void store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

// Copies at most a vector's bytes, and fills the rest of `Room` bytes with zeros.
template <Size Room = 0>
INLINE void copy_few(void* to, const void* from, Size bytes) {
#if KERNELS_AVX512
  const __mmask64 mask = ~0ull >> (64 - bytes);
  const __m512i few = _mm512_maskz_loadu_epi8(mask, from);
  if (Room) std::memcpy(to, &few, Room);
  else _mm512_mask_storeu_epi8(to, mask, few);
#else
  std::memset(to, 0, Room);
  std::memcpy(to, from, bytes);
#endif
}

template <class Lane, class T>
[[gnu::noinline]] void load_at_an_edge(Matrix<T> a, Size i, Size j, Size count, Vector<Lane>* to) {
  const Size lanes = std::min(a.columns - j, kLanes<Lane>);
  const Size rows = lanes > 0 ? std::clamp<Size>(a.rows - i, 0, count) : 0;
  for (Size r = 0; r < rows; r++) {
    T entries[kLanes<Lane>];
    if (a.column_step == 1 && sizeof(T) <= sizeof(Lane)) {
      constexpr Size room = std::min<Size>(sizeof entries, kVectorBytes);
      copy_few<room>(entries, &a(i + r, j), lanes * sizeof(T));
    } else {
      for (Size k = 0; k < kLanes<Lane>; k++) entries[k] = k < lanes ? a(i + r, j + k) : 0;
    }
    to[r] = load<Lane>(entries);
  }
  for (Size r = rows; r < count; r++) to[r] = Vector<Lane>{};
}

// `Count` vectors from the rows i, i + 1, ... of any matrix, beginning at column j. What lies
// outside the matrix is zero.
template <class Lane, Size Count, class T>
INLINE void load_rows(const Matrix<T>& a, Size i, Size j, Vector<Lane>* vectors) {
  if (a.column_step == 1 && i + Count <= a.rows && j + kLanes<Lane> <= a.columns) {
    const T* first = a.row(i) + j;
    UNROLLED for (Size r = 0; r < Count; r++) vectors[r] = load<Lane>(first + r * a.row_step);
  } else {
    Vector<Lane> edge[Count];  // Passing `vectors` itself would keep them out of the registers.
    load_at_an_edge<Lane>(a, i, j, Count, edge);
    UNROLLED for (Size r = 0; r < Count; r++) vectors[r] = edge[r];
  }
}

// Stores the lanes that fit into a row-major matrix, from (i, j) on.
template <class T>
INLINE void store_in(const Matrix<T>& a, Size i, Size j, Vector<T> vector) {
  if (j + kLanes<T> <= a.columns) {
    store(a.row(i) + j, vector);
  } else if (j < a.columns) {
    const Vector<T> in_memory = vector;
    copy_few(a.row(i) + j, &in_memory, (a.columns - j) * sizeof(T));
  }
}

// The lanes of x and y in turns, from the lane `First` of each on.
template <class T, std::size_t First, std::size_t... lane>
INLINE Vector<T> zip(Vector<T> x, Vector<T> y, std::index_sequence<lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(x, y, (First + lane / 2 + lane % 2 * sizeof...(lane))...);
#else
  using Order = Vector<std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>>;
  return __builtin_shuffle(x, y, Order{(First + lane / 2 + lane % 2 * sizeof...(lane))...});
#endif
}

// Transposes a square of as many vectors as one has lanes.
template <class T>
INLINE void transpose(Vector<T>* square) {
  constexpr Size half = kLanes<T> / 2;
  constexpr auto lanes = std::make_index_sequence<kLanes<T>>();
  UNROLLED for (Size round = 1; round <= half; round *= 2) {
    Vector<T> zipped[2 * half];
    UNROLLED for (Size r = 0; r < half; r++) {
      zipped[2 * r] = zip<T, 0>(square[r], square[half + r], lanes);
      zipped[2 * r + 1] = zip<T, half>(square[r], square[half + r], lanes);
    }
    UNROLLED for (Size r = 0; r < 2 * half; r++) square[r] = zipped[r];
  }
}

// `load_rows` for a square, which is fast in either memory order.
template <class Lane, class T>
INLINE void load_square(const Matrix<T>& a, Size i, Size j, Vector<Lane>* square) {
  if (a.is_row_major()) {
    load_rows<Lane, kLanes<Lane>>(a, i, j, square);
  } else {
    load_rows<Lane, kLanes<Lane>>(a.transposed(), j, i, square);
    transpose<Lane>(square);
  }
}

// Copies any matrix into a row-major one, and fills that one's further columns with zeros. With
// `factors`, each column is multiplied by its own; they must fill whole vectors.
template <class Real, class T>
void copy(Matrix<T> from, Matrix<Real> to, const Real* factors = nullptr) {
  constexpr Size lanes = kLanes<Real>;
  if (std::is_same_v<Real, T> && from.column_step == 1 && from.columns == to.columns && !factors &&
      to.columns > 4 * kCacheLine) {
    for (Size i = 0; i < from.rows; i++) std::copy_n(from.row(i), from.columns, to.row(i));
    return;
  }
  for (Size i = 0; i < from.rows; i += lanes) {
    for (Size j = 0; j < to.columns; j += lanes) {
      Vector<Real> square[lanes];
      load_square<Real>(from, i, j, square);
      const Vector<Real> factor = factors ? load<Real>(factors + j) : Vector<Real>{} + 1;
      UNROLLED for (Size r = 0; r < lanes; r++) {
        if (i + r < from.rows) store_in(to, i + r, j, factor * square[r]);
      }
    }
  }
}

// The highest and the lowest of zero and the entries in a row.
inline std::pair<float, float> extremes(Matrix<float> a, Size i) {
  Vector<float> highest = {}, lowest = {}, entries;
  for (Size j = 0; j < a.columns; j += kLanes<float>) {
    load_rows<float, 1>(a, i, j, &entries);
    highest = entries > highest ? entries : highest;
    lowest = entries < lowest ? entries : lowest;
  }
  std::pair<float, float> ends = {0, 0};
  UNROLLED for (Size lane = 0; lane < kLanes<float>; lane++) {
    ends = {std::max(ends.first, +highest[lane]), std::min(ends.second, +lowest[lane])};
  }
  return ends;
}

template <class T>
INLINE double sum_of_lanes(Vector<T> vector) {
  double sum = 0;
  UNROLLED for (Size lane = 0; lane < kLanes<T>; lane++) sum += vector[lane];
  return sum;
}
