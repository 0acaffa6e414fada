// The extension module `lsketch.kernels.native`. It checks each call's arguments, releases the GIL,
// and runs the kernel for the instruction set that the caller names. It uses Python's stable ABI.
//
// Every function takes the number of the instruction set and a number of threads first, and writes
// into arrays that the caller has made. `__init__.py` has the documented functions around them.

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <chrono>
#include <deque>
#include <string>

#include "matrix.h"

#if defined(__x86_64__) && !defined(_WIN32)  // There, GCC does not align vectors on the stack.
#define HAS_X86_KERNELS 1
#include <immintrin.h>
#endif

#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define BEGIN_TARGET(features) \
  PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(features) PRAGMA(GCC push_options) PRAGMA(GCC target(features))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

namespace {

namespace portable {
constexpr Size kVectorBytes = 16;
#include "arithmetic.h"
}  // namespace portable

#ifdef HAS_X86_KERNELS
BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr Size kVectorBytes = 32;
#define KERNELS_AVX2 1
#include "arithmetic.h"
#undef KERNELS_AVX2
}  // namespace avx2
END_TARGET

BEGIN_TARGET("avx2,fma,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")
namespace avx512 {
constexpr Size kVectorBytes = 64;
#define KERNELS_AVX512 1
#include "arithmetic.h"
#undef KERNELS_AVX512
}  // namespace avx512
END_TARGET

// The number of the best instruction set that this processor and system can run.
Size best_set() {
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  if (!__builtin_cpu_supports("avx512bw") || !__builtin_cpu_supports("avx512dq")) return 1;
  return __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vnni") ? 2 : 1;
}
#else
namespace avx2 = portable;
namespace avx512 = portable;
Size best_set() { return 0; }
#endif

constexpr Size kAny = -1;
constexpr Size kMostThreads = 1024;
// A view with a stride of zero can claim any length, and products of lengths must not overflow.
constexpr Size kLongestAxis = std::numeric_limits<Size>::max() >> (sizeof(Size) > 4 ? 23 : 8);
constexpr Size kMostVectors = 1 << 16;

struct PythonError {};  // Python's own error is set already.

void require(bool is_so, const char* name, const char* what) {
  if (!is_so) throw std::invalid_argument(std::string("The kernel's ") + name + " must " + what);
}

// The arguments of one call, which are read in their order. It holds their buffers until it ends.
class Arguments {
 public:
  explicit Arguments(PyObject* tuple) : tuple_(tuple) {}
  ~Arguments() {
    for (Py_buffer& buffer : buffers_) PyBuffer_Release(&buffer);
  }

  Size integer(const char* name, Size least, Size most) {
    const Size value = PyLong_AsSsize_t(next());
    if (PyErr_Occurred()) throw PythonError();
    require(least <= value && value <= most, name, "be in its range.");
    return value;
  }

  double real() {
    const double value = PyFloat_AsDouble(next());
    if (PyErr_Occurred()) throw PythonError();
    return value;
  }

  // Whether a later argument is an array of T. It is the next one if `ahead` is zero.
  template <class T>
  bool holds(Size ahead = 0) {
    return has_type<T>(buffer_of(item(place_ + ahead), PyBUF_RECORDS_RO));
  }

  // Skips the next argument if it is None.
  bool is_none() {
    if (item(place_) != Py_None) return false;
    place_++;
    return true;
  }

  // An array to read. One with a single axis counts as one row.
  template <class T>
  Matrix<T> input(const char* name, Size rows = kAny, Size columns = kAny) {
    return view<T>(buffer_of(next(), PyBUF_RECORDS_RO), name, rows, columns);
  }

  // An array to write, whose rows are contiguous.
  template <class T>
  Matrix<T> output(const char* name, Size rows, Size columns) {
    return contiguous(view<T>(buffer_of(next(), PyBUF_RECORDS), name, rows, columns), name);
  }

  // A matrix to read, which is not empty.
  template <class T>
  Matrix<T> matrix(const char* name, Size rows = kAny, Size columns = kAny) {
    const Matrix<T> a = input<T>(name, rows, columns);
    require(a.rows > 0 && a.columns > 0, name, "not be empty.");
    return a;
  }

  // Some vectors of a given length to read, as rows.
  Matrix<float> vectors(const char* name, Size length) {
    const Matrix<float> x = matrix<float>(name, kAny, length);
    require(x.rows <= kMostVectors, name, "be fewer.");
    return x;
  }

  // A CSR matrix, given as SciPy's `data`, `indices` and `indptr`, and its number of columns.
  template <class Real, class Index>
  Csr<Real, Index> csr() {
    const Matrix<Real> values = contiguous(input<Real>("values", 1), "values");
    const Matrix<Index> indices = contiguous(input<Index>("indices", 1, values.columns), "indices");
    const Matrix<Index> starts = contiguous(matrix<Index>("starts", 1), "starts");
    const Size columns = integer("columns", 1, kLongestAxis);
    return {starts.data, indices.data, values.data, starts.columns - 1, columns, values.columns};
  }

  void finish() const { require(place_ == PyTuple_Size(tuple_), "arguments", "be fewer."); }

 private:
  PyObject* item(Size place) const {
    require(place < PyTuple_Size(tuple_), "arguments", "be more.");
    return PyTuple_GetItem(tuple_, place);
  }

  PyObject* next() { return item(place_++); }

  const Py_buffer& buffer_of(PyObject* object, int flags) {
    Py_buffer& buffer = buffers_.emplace_back();
    if (PyObject_GetBuffer(object, &buffer, flags) == 0) return buffer;
    buffers_.pop_back();
    throw PythonError();
  }

  template <class T>
  static bool has_type(const Py_buffer& buffer) {
    const char* codes = std::is_floating_point_v<T> ? "fd" : std::is_signed_v<T> ? "ilq" : "B";
    const char* format = buffer.format ? buffer.format : "B";
    return std::strlen(format) == 1 && std::strchr(codes, *format) && buffer.itemsize == sizeof(T);
  }

  template <class T>
  static Matrix<T> view(const Py_buffer& buffer, const char* name, Size rows, Size columns) {
    require(has_type<T>(buffer), name, "have its type, in the machine's byte order.");
    const int last = buffer.ndim - 1;
    require((last == 0 || last == 1) && buffer.strides, name, "have one axis or two.");
    constexpr Size size = sizeof(T);
    const Size height = last ? buffer.shape[0] : 1, width = buffer.shape[last];
    // The stride along an axis of length one means nothing, and may be anything.
    const Size across = width > 1 ? buffer.strides[last] : size;
    const Size down = height > 1 ? buffer.strides[0] : 0;
    const bool is_aligned = reinterpret_cast<std::uintptr_t>(buffer.buf) % size == 0;
    require(is_aligned && down % size == 0 && across % size == 0, name, "be aligned.");
    const bool fits = (rows == kAny || rows == height) && (columns == kAny || columns == width);
    require(fits && std::max(height, width) <= kLongestAxis, name, "have a shape that fits.");
    return {static_cast<T*>(buffer.buf), height, width, down / size, across / size};
  }

  template <class T>
  static Matrix<T> contiguous(Matrix<T> a, const char* name) {
    require(a.column_step == 1, name, "have contiguous rows.");
    return a;
  }

  PyObject* tuple_;
  Size place_ = 0;
  std::deque<Py_buffer> buffers_;
};

// Releases the GIL while it lives. A thread that then found the GIL taken would sleep, and be woken
// by each of the other thread's NumPy calls, which is slow. So threads that alternate between
// Python and a kernel take turns: one waits awake until the other begins its next kernel.
class WithoutTheGil {
 public:
  explicit WithoutTheGil(bool takes_turns) : takes_turns_(takes_turns) {
    std::int64_t start = own_turn_;
    if (takes_turns) turn_.compare_exchange_strong(start, 0);
  }
  ~WithoutTheGil() noexcept(false) {
    while (takes_turns_ && !take_the_turn()) std::this_thread::yield();
    PyEval_RestoreThread(state_);
  }

 private:
  static bool take_the_turn() {
    using namespace std::chrono;
    std::int64_t start = turn_;
    own_turn_ = steady_clock::now().time_since_epoch() / microseconds(1);
    return own_turn_ - start > kLongestTurn && turn_.compare_exchange_strong(start, own_turn_);
  }

  static constexpr std::int64_t kLongestTurn = 700;  // microseconds, after which it lapses
  static inline std::atomic<std::int64_t> turn_{0};  // when it began, or zero if nobody has it
  static inline thread_local std::int64_t own_turn_ = 0;
  const bool takes_turns_;
  PyThreadState* state_ = PyEval_SaveThread();
};

// One call from Python.
struct Call : Arguments {
  using Arguments::Arguments;
  const Size set = integer("instruction set", 0, best_set());
  const Size threads = integer("threads", 1, kMostThreads);
  bool takes_turns = false;

  template <class Work>
  auto run(Work work) {
    finish();
    const WithoutTheGil released(takes_turns);
    Workshop shop(threads);
    return work(shop);
  }
};

#define RUN(kernel, ...)                                         \
  call.run([&](Workshop& shop) {                                 \
    if (call.set == 2) return avx512::kernel(shop, __VA_ARGS__); \
    if (call.set == 1) return avx2::kernel(shop, __VA_ARGS__);   \
    return portable::kernel(shop, __VA_ARGS__);                  \
  })

template <class T>
PyObject* times(Call& call) {
  const auto a = call.matrix<T>("a");
  const auto x = call.vectors("vectors", a.columns);
  const Size second_bytes = call.integer("second bytes", -1, x.rows);
  const auto out = call.output<float>("result", x.rows, a.rows);
  RUN(times, a, x, second_bytes, out);
  Py_RETURN_NONE;
}

template <class T>
PyObject* rough_iterations(Call& call) {
  const auto a = call.matrix<T>("a");
  const auto start = call.vectors("start", a.rows);
  const Size rounds = call.integer("rounds", 0, 1000);
  const bool may_round = call.integer("rounding", 0, 1);
  const double limit = call.real();
  const auto out = call.output<float>("result", start.rows, a.columns);
  call.takes_turns = true;
  return PyFloat_FromDouble(RUN(rough_iterations, a, start, rounds, may_round, limit, out));
}

template <class T>
PyObject* project(Call& call) {
  const auto a = call.matrix<T>("a");
  const auto z = call.vectors("vectors", a.columns);
  const auto probes = call.is_none() ? z.some_rows(0, 0) : call.vectors("probes", a.columns);
  const Size second_bytes = call.integer("second bytes", -1, z.rows);
  const Size count = call.integer("count", 1, z.rows);
  const Projection out = {call.output<float>("left vectors", count + probes.rows, a.rows),
                          call.output<float>("values", 1, z.rows),
                          call.output<float>("right vectors", count, a.columns),
                          call.output<float>("coordinates", count, probes.rows),
                          call.output<double>("costs", 1, z.rows)};
  call.takes_turns = true;
  return PyFloat_FromDouble(RUN(project, a, z, probes, second_bytes, out));
}

PyObject* basis(Call& call) {
  const auto z = call.vectors("vectors", kAny);
  const auto out = call.output<float>("result", z.rows, z.columns);
  const auto figures = call.output<double>("figures", 2, z.rows);
  return PyFloat_FromDouble(RUN(basis, z, out, figures));
}

PyObject* row_energies(Call& call) {
  const auto a = call.matrix<Byte>("a");
  const auto out = call.output<double>("result", 1, a.rows);
  RUN(row_energies, a, out);
  Py_RETURN_NONE;
}

PyObject* fix_signs(Call& call) {
  const auto u = call.matrix<float>("u");
  const auto vt = call.matrix<float>("vt", u.columns);
  const auto new_u = call.output<float>("new u", u.rows, u.columns);
  const auto new_vt = call.output<float>("new vt", vt.rows, vt.columns);
  RUN(fix_signs, u, vt, new_u, new_vt);
  Py_RETURN_NONE;
}

template <class T>
PyObject* sketch(Call& call) {
  const auto a = call.matrix<T>("a");
  const auto s = call.csr<float, std::int32_t>();
  require(s.rows == a.rows, "sketch", "have a column for each row of a.");
  const auto out = call.output<float>("result", s.columns, a.columns);
  call.takes_turns = true;
  RUN(sketch, s, a, out);
  Py_RETURN_NONE;
}

template <class Real, class Index>
PyObject* sparse_products(Call& call) {
  const auto a = call.csr<Real, Index>();
  const auto given = call.matrix<std::int64_t>("cuts", 1);
  std::vector<Size> cuts;
  for (Size k = 0; k < given.columns; k++) cuts.push_back(given(0, k));
  const bool covers = cuts.size() > 1 && cuts.front() == 0 && cuts.back() == a.rows;
  require(covers && std::is_sorted(cuts.begin(), cuts.end()), "cuts", "rise from 0 to the end.");
  const Real scale = Real(call.real());
  Matrix<Real> x = {}, y = {}, z = {};
  if (call.is_none()) {
    y = call.matrix<Real>("y", a.rows);
  } else {
    x = call.matrix<Real>("x", a.columns);
    if (!call.is_none()) y = call.output<Real>("y", a.rows, x.columns);
  }
  if (!call.is_none()) z = call.output<Real>("z", a.columns, std::max(x.columns, y.columns));
  RUN(sparse_products, a, cuts, x, scale, y, z);
  Py_RETURN_NONE;
}

using Function = PyObject* (*)(Call&);

// Chooses between two versions of a function, by whether an argument is an array of T.
template <class T, Function if_so, Function if_not, Size ahead = 0>
PyObject* by_type(Call& call) {
  return call.holds<T>(ahead) ? if_so(call) : if_not(call);
}

template <class Real>
constexpr Function by_index = by_type<std::int32_t, sparse_products<Real, std::int32_t>,
                                      sparse_products<Real, std::int64_t>, 1>;

template <Function function>
PyObject* for_python(PyObject*, PyObject* arguments) {
  try {
    Call call(arguments);
    return function(call);
  } catch (const PythonError&) {
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  }
  return nullptr;
}

#define METHOD(name, ...) {#name, for_python<__VA_ARGS__>, METH_VARARGS, nullptr}
#define DENSE_METHOD(name) METHOD(name, by_type<Byte, name<Byte>, name<float>>)

PyMethodDef methods[] = {
    DENSE_METHOD(times),
    DENSE_METHOD(rough_iterations),
    DENSE_METHOD(project),
    DENSE_METHOD(sketch),
    METHOD(basis, basis),
    METHOD(row_energies, row_energies),
    METHOD(fix_signs, fix_signs),
    METHOD(sparse_products, by_type<float, by_index<float>, by_index<double>>),
    {"best_set", [](PyObject*, PyObject*) { return PyLong_FromSsize_t(best_set()); }, METH_NOARGS,
     nullptr},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit_native() { return PyModuleDef_Init(&definition); }
