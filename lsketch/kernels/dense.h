// The product of a dense matrix A, of bytes or floats and in any memory order, with a few vectors.
// The vectors are the rows of X, and their products the rows of the result: it is `X A'`.
//
// As in BLAS, a small *panel* of A is first copied into the order in which the innermost loop reads
// it. That copy also casts and transposes, so one loop serves every kind of A. The loop works on
// *words* of 32 bits. A word is either one float, or four consecutive bytes of a row.

using Word = std::int32_t;

constexpr Size kPanelRows = 64;   // of A
constexpr Size kPanelWords = 64;  // in each of those rows
constexpr Size kPanelLines = kPanelRows * kPanelWords * 4 / kCacheLine;
constexpr Size kTileVectors = kVectorBytes == 64 ? 4 : 2;  // So a tile's sums stay in registers.
constexpr Size kMostExactWords = 1 << 14;  // The sum of more could overflow an int32.

INLINE Vector<float> multiply_add(Vector<float> sums, Vector<float> entries, const float* x) {
  return sums + entries * *x;
}

#if KERNELS_AVX512
constexpr int kLargestByte = 127;

// Adds to each sum the dot product of four unsigned bytes with the four signed bytes in `x`.
INLINE Vector<Word> multiply_add(Vector<Word> sums, Vector<Word> entries, const Word* x) {
  // With the intrinsic, GCC 12 copies every sum to another register and back.
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(entries), "v"(_mm512_set1_epi32(*x)));
  return sums;
}

INLINE __m128i lowest_bytes(Vector<Word> words) {
  return _mm512_maskz_cvtepi32_epi8(0xffff, __m512i(words));
}

// Unpacking stays within each 16 bytes of a vector, so the words are first dealt out to those.
INLINE __m512i dealt(Vector<Byte> bytes) {
  const Vector<Word> order = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
  return _mm512_maskz_permutexvar_epi32(0xffff, __m512i(order), __m512i(bytes));
}
#define UNPACK(part) _mm512_unpack##part
#elif KERNELS_AVX2
constexpr int kLargestByte = 64;  // With larger ones, the sum of two products would saturate.

INLINE Vector<Word> multiply_add(Vector<Word> sums, Vector<Word> entries, const Word* x) {
  const __m256i pairs = _mm256_maddubs_epi16(__m256i(entries), _mm256_set1_epi32(*x));
  return sums + Vector<Word>(_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
}

INLINE __m128i lowest_bytes(Vector<Word> words) {
  const __m256i halves = _mm256_shuffle_epi8(__m256i(words), _mm256_set1_epi32(0x0c080400));
  return _mm_unpacklo_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1));
}

INLINE __m256i dealt(Vector<Byte> bytes) {
  return _mm256_permutevar8x32_epi32(__m256i(bytes), __m256i(Vector<Word>{0, 2, 4, 6, 1, 3, 5, 7}));
}
#define UNPACK(part) _mm256_unpack##part
#else
constexpr int kLargestByte = 0;  // With no instruction for it, an 8-bit product is the slower one.
#endif

// Fills `panel[k][r]` with word k of row r of `a`, for at least the words that `a` has.
template <class T>
void pack(Matrix<T> a, float* panel) {
  copy(a.transposed(), Matrix<float>{panel, a.columns, kPanelRows, kPanelRows, 1});
}

#if KERNELS_AVX512 || KERNELS_AVX2
// Turns four vectors of bytes into words that each hold one byte of all four.
INLINE void interleave(const Vector<Byte>* bytes, Vector<Word>* words) {
  const auto a = dealt(bytes[0]), b = dealt(bytes[1]), c = dealt(bytes[2]), d = dealt(bytes[3]);
  words[0] = Vector<Word>(UNPACK(lo_epi16)(UNPACK(lo_epi8)(a, b), UNPACK(lo_epi8)(c, d)));
  words[1] = Vector<Word>(UNPACK(hi_epi16)(UNPACK(lo_epi8)(a, b), UNPACK(lo_epi8)(c, d)));
  words[2] = Vector<Word>(UNPACK(lo_epi16)(UNPACK(hi_epi8)(a, b), UNPACK(hi_epi8)(c, d)));
  words[3] = Vector<Word>(UNPACK(hi_epi16)(UNPACK(hi_epi8)(a, b), UNPACK(hi_epi8)(c, d)));
}
#undef UNPACK

inline void pack(Matrix<Byte> a, Word* panel) {
  constexpr Size lanes = kLanes<Word>;
  const Size words = parts_of(a.columns, 4);
  if (a.is_row_major()) {
    for (Size i = 0; i < kPanelRows; i += lanes) {
      for (Size k = 0; k < words; k += lanes) {
        Vector<Byte> bytes[lanes];
        Vector<Word> square[lanes];
        load_rows<Byte, lanes>(a, i, 4 * k, bytes);
        UNROLLED for (Size r = 0; r < lanes; r++) square[r] = Vector<Word>(bytes[r]);
        transpose<Word>(square);
        Word* first = panel + k * kPanelRows + i;
        UNROLLED for (Size r = 0; r < lanes; r++) store(first + r * kPanelRows, square[r]);
      }
    }
    return;
  }
  const Matrix<Byte> columns = a.transposed();
  for (Size k = 0; k < words; k++) {
    for (Size i = 0; i < kPanelRows; i += 4 * lanes) {
      Vector<Byte> bytes[4];
      Vector<Word> mixed[4];
      load_rows<Byte, 4>(columns, 4 * k, i, bytes);
      interleave(bytes, mixed);
      UNROLLED for (Size v = 0; v < 4; v++) store(panel + k * kPanelRows + i + v * lanes, mixed[v]);
    }
  }
}
#endif

// Lists the cache lines that hold a part of A. A panel has too many rows for the processor to
// foresee them, so the innermost loop asks for the next panel's lines while it works.
template <class T>
void list_lines(Matrix<T> part, std::uintptr_t* lines) {
  const Matrix<T> a = part.is_row_major() ? part : part.transposed();
  const std::uintptr_t first = reinterpret_cast<std::uintptr_t>(a.data) + kCacheLine - 1;
  const Size bytes = a.columns * Size(sizeof(T)), step = a.row_step * Size(sizeof(T));
  std::uintptr_t* next = lines;
  for (Size offset = 0; offset < bytes; offset += kCacheLine) {
    for (Size i = 0; i < a.rows; i++) *next++ = first + offset + i * step;
  }
  std::fill(next, lines + kPanelLines, first);
}

// The innermost loop: adds to `sums` the products of `Height` vectors with some rows of a panel.
template <Size Height, class Lane>
void multiply_tile(Matrix<Lane> x, const Lane* panel, Lane* sums, const std::uintptr_t* lines) {
  if constexpr (Height > 1) {
    if (x.rows < Height) return multiply_tile<Height - 1>(x, panel, sums, lines);
  }
  constexpr Size lanes = kLanes<Lane>;
  Vector<Lane> tile[Height][kTileVectors];
  UNROLLED for (Size r = 0; r < Height; r++) {
    UNROLLED for (Size v = 0; v < kTileVectors; v++) {
      tile[r][v] = load<Lane>(sums + r * kPanelRows + v * lanes);
    }
  }
  for (Size k = 0; k < x.columns; k++) {
    __builtin_prefetch(reinterpret_cast<const void*>(lines[k]), 0, 2);
    Vector<Lane> entries[kTileVectors];
    UNROLLED for (Size v = 0; v < kTileVectors; v++) {
      entries[v] = load<Lane>(panel + k * kPanelRows + v * lanes);
    }
    UNROLLED for (Size r = 0; r < Height; r++) {
      UNROLLED for (Size v = 0; v < kTileVectors; v++) {
        tile[r][v] = multiply_add(tile[r][v], entries[v], x.row(r) + k);
      }
    }
  }
  UNROLLED for (Size r = 0; r < Height; r++) {
    UNROLLED for (Size v = 0; v < kTileVectors; v++) {
      store(sums + r * kPanelRows + v * lanes, tile[r][v]);
    }
  }
}

// Adds `X A'` to `sums`, which holds for each panel of rows a block of `x.rows` by `kPanelRows`.
template <class T, class Lane>
void multiply_panels(Matrix<T> a, Matrix<Lane> x, Lane* sums) {
  constexpr bool is_exact = std::is_same_v<Lane, Word>;
  constexpr Size per_word = is_exact ? 4 : 1, depth = per_word * kPanelWords;
  constexpr Size height = is_exact && kVectorBytes < 64 ? 4 : 6;
  alignas(kCacheLine) Lane panel[kPanelWords * kPanelRows];
  std::uintptr_t lines[kPanelLines];
  const Size bands = parts_of(a.rows, kPanelRows), count = bands * parts_of(a.columns, depth);
  const auto part = [&](Size number) {
    const Matrix<T> band = a.some_rows(number % bands * kPanelRows, kPanelRows);
    return band.some_columns(number / bands * depth, depth);
  };
  for (Size number = 0; number < count; number++) {
    const Matrix<T> entries = part(number);
    pack(entries, panel);
    list_lines(part(std::min(number + 1, count - 1)), lines);
    const Matrix<Lane> words = x.some_columns(number / bands * kPanelWords, kPanelWords);
    Lane* block = sums + number % bands * x.rows * kPanelRows;
    Size line = 0;
    for (Size r = 0; r < x.rows; r += height) {
      for (Size i = 0; i < entries.rows; i += kTileVectors * kLanes<Lane>) {
        multiply_tile<height>(words.some_rows(r, height), panel + i, block + r * kPanelRows + i,
                              lines + line);
        line = (line + kPanelWords) % kPanelLines;
      }
    }
  }
}

// `out = X A'` for a row-major X of floats or words, with each row times its scale if `scales` are
// given. If X has more rows than `out`, the further products are added to the first ones. Each
// entry is added up by one thread, so the result does not depend on their number.
template <class T, class Lane>
void multiply(Workshop& shop, Matrix<T> a, Matrix<Lane> x, Matrix<float> out,
              const float* scales = nullptr) {
  constexpr bool is_exact = std::is_same_v<Lane, Word>;
  // A long sum is made in runs: integers would overflow, and floats would lose digits.
  constexpr Size run_words = is_exact ? kMostExactWords : 1024;
  constexpr Size run = is_exact ? 4 * run_words : run_words;
  // A task takes enough rows to read long stretches of memory, and few enough to share out evenly.
  const Size fair_share = round_up(parts_of(a.rows, 2 * shop.team.size()), kPanelRows);
  const Size height = a.is_row_major() ? kPanelRows : std::min(fair_share, 8 * kPanelRows);
  const Matrix<Lane> all_sums = shop.scratch.matrix<Lane>(shop.team.size(), height * x.rows);
  shop.team.share(parts_of(a.rows, height), [&](Size task, Size member) {
    const Matrix<T> rows = a.some_rows(task * height, height);
    const Matrix<float> target = out.some_columns(task * height, height);
    Lane* sums = all_sums.row(member);
    for (Size number = 0; number * run < a.columns; number++) {
      std::fill_n(sums, round_up(rows.rows, kPanelRows) * x.rows, 0);
      multiply_panels(rows.some_columns(number * run, run),
                      x.some_columns(number * run_words, run_words), sums);
      for (Size r = 0; r < x.rows; r++) {
        const float scale = scales ? scales[r] : 1;
        const Size place = r % out.rows;
        for (Size i = 0; i < rows.rows; i += kLanes<float>) {
          const Lane* sum = sums + (i / kPanelRows * x.rows + r) * kPanelRows + i % kPanelRows;
          Vector<float> so_far = {};
          if (number > 0 || r != place) load_rows<float, 1>(target, place, i, &so_far);
          const auto term = __builtin_convertvector(load<Lane>(sum), Vector<float>);
          store_in(target, place, i, so_far + scale * term);
        }
      }
    }
  });
}

// Room for some vectors as rows. Zeros follow each, so that loops need not stop at its very end.
inline Matrix<float> new_vectors(Workshop& shop, Size count, Size length) {
  const Matrix<float> x = shop.scratch.matrix<float>(count, round_up(length, 2 * kCacheLine / 4));
  for (Size r = 0; r < count; r++) std::fill(x.row(r) + length, x.row(r) + x.columns, 0);
  return x.some_columns(0, length);
}

inline Matrix<float> padded_copy(Workshop& shop, Matrix<float> x) {
  const Matrix<float> rows = new_vectors(shop, x.rows, x.columns);
  copy(x, rows);
  return rows;
}

#if KERNELS_AVX512 || KERNELS_AVX2
struct Rounding {
  float scale;
  double squared_error;
};

// Rounds a padded vector to signed bytes times one scale, and leaves in `rest` what is missing.
inline Rounding round_to_bytes(float* x, Size length, Word* words, float* rest) {
  constexpr Size lanes = kLanes<float>;
  constexpr float kNoFraction = 3 << 22;  // Adding this to a small float rounds it to an integer.
  const auto [highest, lowest] = extremes({x, 1, round_up(length, lanes), 0, 1}, 0);
  const float scale = std::max({highest, -lowest, 1e-30f}) / kLargestByte;
  Vector<float> errors = {};
  const float inverse = 1 / scale;
  for (Size j = 0; j < length; j += lanes) {
    const Vector<float> entries = load<float>(x + j), shifted = entries * inverse + kNoFraction;
    const Vector<float> error = entries - (shifted - kNoFraction) * scale;
    store(rest + j, error);
    errors += error * error;
    // The integer is now in the lowest bits of the shifted float.
    const auto bytes = lowest_bytes(Vector<Word>(shifted));
    std::memcpy(words + j / 4, &bytes, lanes);
  }
  const double squared_error = sum_of_lanes<float>(errors);
  return {std::isnan(squared_error) ? float(kNaN) : scale, squared_error};
}
#endif

// `out = X A'`, where the padded rows of X are first rounded in place, if A is of bytes and the
// processor can multiply those. The product with the rounded rows is exact.
//
// Each row gets one byte for an entry, and the first `second_bytes` rows a second one for their
// rounding error. A negative count means no rounding. `moves` gets the squared distance by which
// each row has moved.
template <class T>
void multiply_rounded(Workshop& shop, Matrix<T> a, Matrix<float> x,
                      [[maybe_unused]] Size second_bytes, Matrix<float> out, double* moves) {
#if KERNELS_AVX512 || KERNELS_AVX2
  if constexpr (std::is_same_v<T, Byte>) {
    if (second_bytes >= 0) {
      const Size count = x.rows + second_bytes, d = x.columns;
      const Matrix<Word> words = shop.scratch.matrix<Word>(count, parts_of(d, 4));
      const Matrix<float> rests = shop.scratch.matrix<float>(shop.team.size(), d);
      float* scales = shop.scratch.take<float>(count);
      shop.team.share(x.rows, [&](Size r, Size member) {
        float *row = x.row(r), *rest = rests.row(member);
        Rounding rounding = round_to_bytes(row, d, words.row(r), rest);
        scales[r] = rounding.scale;
        if (r < second_bytes) {
          rounding = round_to_bytes(rest, d, words.row(x.rows + r), rest);
          scales[x.rows + r] = rounding.scale;
        }
        moves[r] = rounding.squared_error;
        for (Size j = 0; j < d; j++) row[j] -= rest[j];
      });
      return multiply(shop, a, words, out, scales);
    }
  }
#endif
  std::fill_n(moves, x.rows, 0);
  multiply(shop, a, x, out);
}

// The squared norm of each row of a matrix of bytes, from exact sums.
inline void row_energies(Workshop& shop, Matrix<Byte> a, Matrix<double> out) {
  constexpr Size run = 1 << 15;  // The squares of more bytes could overflow an int32.
  constexpr Size height = 1024;
  std::fill_n(out.data, a.rows, 0);
  shop.team.share(parts_of(a.rows, height), [&](Size task, Size) {
    for (Size first = 0; first < a.columns; first += run) {
      const Matrix<Byte> part = a.some_rows(task * height, height).some_columns(first, run);
      Word sums[height] = {};
      // The compiler turns the first two cases into vector code.
      for (Size i = 0; part.column_step == 1 && i < part.rows; i++) {
        const Byte* row = part.row(i);
        Word sum = 0;
        for (Size j = 0; j < part.columns; j++) sum += short(row[j]) * short(row[j]);
        sums[i] = sum;
      }
      for (Size j = 0; part.column_step != 1 && j < part.columns; j++) {
        const Byte* column = &part(0, j);
        if (part.row_step == 1) {
          for (Size i = 0; i < part.rows; i++) sums[i] += column[i] * column[i];
        } else {
          for (Size i = 0; i < part.rows; i++) sums[i] += part(i, j) * part(i, j);
        }
      }
      for (Size i = 0; i < part.rows; i++) out.data[task * height + i] += sums[i];
    }
  });
}
