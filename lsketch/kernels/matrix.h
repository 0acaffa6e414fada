// What all kernels share, whatever the instruction set: views of matrices, memory and threads.

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <limits>
#include <memory>
#include <numeric>
#include <stdexcept>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

using Size = std::ptrdiff_t;
using Byte = std::uint8_t;

constexpr Size kCacheLine = 64;
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

inline Size parts_of(Size length, Size part) { return (length + part - 1) / part; }
inline Size round_up(Size length, Size part) { return parts_of(length, part) * part; }

// A view of a matrix. The steps count entries, and may be negative or zero.
template <class T>
struct Matrix {
  T* data;
  Size rows, columns, row_step, column_step;

  T& operator()(Size i, Size j) const { return data[i * row_step + j * column_step]; }
  T* row(Size i) const { return data + i * row_step; }
  Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }
  bool is_row_major() const { return std::abs(column_step) <= std::abs(row_step); }

  // Up to `count` rows, from `first` on.
  Matrix some_rows(Size first, Size count) const {
    return {row(first), std::min(count, rows - first), columns, row_step, column_step};
  }
  Matrix some_columns(Size first, Size count) const {
    return transposed().some_rows(first, count).transposed();
  }
};

// A matrix in compressed sparse rows. Its indices are checked as they are read, since a check
// beforehand would cost a pass of its own, and another thread might change them after it.
template <class Real, class Index>
struct Csr {
  const Index* starts;
  const Index* indices;
  const Real* values;
  Size rows, columns, entries;

  // The first entry of a row, and the end of its entries.
  std::pair<Size, Size> span(Size row) const {
    const Size first = starts[row], stop = starts[row + 1];
    if (first < 0 || stop < first || stop > entries) refuse();
    return {first, stop};
  }
  Size column(Size entry) const {
    const Size index = indices[entry];
    if (static_cast<std::size_t>(index) >= static_cast<std::size_t>(columns)) refuse();
    return index;
  }
  [[noreturn, gnu::noinline]] static void refuse() {
    throw std::invalid_argument(
        "The sparse matrix has an index out of range: build it again, and see what its "
        "check_format() says.");
  }
};

// Uninitialised memory for one call. A thread keeps it for its next call unless it is large,
// because the first touch of fresh pages can take as long as the arithmetic.
class Scratch {
 public:
  Scratch() = default;
  Scratch(const Scratch&) = delete;
  ~Scratch() {
    Size total = 0;
    for (const Block& block : blocks_) total += block.bytes;
    if (total > kMostKept) blocks_.clear();
  }

  template <class T>
  T* take(Size count) {
    if (count > kMostBytes / Size(sizeof(T))) throw std::bad_alloc();
    if (taken_ == blocks_.size()) blocks_.emplace_back();
    Block& block = blocks_[taken_++];
    const Size bytes = count * Size(sizeof(T)) + kCacheLine;
    if (block.bytes < bytes) block = {std::unique_ptr<Byte[]>(new Byte[bytes]), bytes};
    Byte* start = block.memory.get();
    return reinterpret_cast<T*>(start + -reinterpret_cast<std::uintptr_t>(start) % kCacheLine);
  }

  // A row-major matrix whose rows each begin a cache line. They lie an odd number of lines apart,
  // or they would compete for the same few places in the cache.
  template <class T>
  Matrix<T> matrix(Size rows, Size columns) {
    const Size per_line = kCacheLine / Size(sizeof(T));
    const Size step = (parts_of(columns, per_line) | 1) * per_line;
    if (rows > kMostBytes / step) throw std::bad_alloc();
    return {take<T>(rows * step), rows, columns, step, 1};
  }

 private:
  struct Block {
    std::unique_ptr<Byte[]> memory;
    Size bytes = 0;
  };
#ifdef __SANITIZE_ADDRESS__
  static constexpr Size kMostKept = 0;  // A larger block from an earlier call would hide overruns.
#else
  static constexpr Size kMostKept = Size(1) << 24;
#endif
  static constexpr Size kMostBytes = std::numeric_limits<Size>::max() / 4;
  static inline thread_local std::vector<Block> blocks_;
  std::size_t taken_ = 0;
};

// The calling thread and some helpers, which live for one call. So a fork finds no pool to mend.
// Nobody waits for a helper to start or to end: on a busy machine, that can outlast the work.
class Team {
 public:
  explicit Team(Size threads) {
    try {
      for (; size_ < threads; size_++) {
        std::thread([board = board_, member = size_] {
          while (!board->is_closed) board->do_a_task(member);
        }).detach();
      }
    } catch (const std::exception&) {
      // The system has no more threads to give, so fewer do the work.
    }
  }
  ~Team() { board_->is_closed = true; }

  Size size() const { return size_; }
  bool has_failed() const { return board_->has_failed; }

  // Calls `work(task, member)` for each task below `count`. The tasks begin in their order.
  void share(Size count, std::function<void(Size, Size)> work) {
    board_->work = std::move(work);
    board_->count = count;
    board_->finished = 0;
    board_->waiting = count;
    while (board_->finished < count) board_->do_a_task(0);
    if (has_failed()) std::rethrow_exception(board_->failure);
  }

 private:
  struct Board {
    void do_a_task(Size member) {
      Size left = waiting;
      if (left == 0) return std::this_thread::yield();
      if (!waiting.compare_exchange_strong(left, left - 1)) return;
      try {
        if (!has_failed) work(count - left, member);
      } catch (...) {
        if (!has_failed.exchange(true)) failure = std::current_exception();
      }
      finished++;
    }

    std::function<void(Size, Size)> work;
    std::exception_ptr failure;
    Size count = 0;
    std::atomic<Size> waiting{0}, finished{0};
    std::atomic<bool> is_closed{false}, has_failed{false};
  };
  const std::shared_ptr<Board> board_ = std::make_shared<Board>();
  Size size_ = 1;
};

struct Workshop {
  explicit Workshop(Size threads) : team(threads) {}
  Scratch scratch;
  Team team;
};

// What `project` writes, for a basis of w vectors, p probes and k wanted triplets.
struct Projection {
  Matrix<float> left;    // k + p rows: the left Ritz vectors, then the probes' sample across them
  Matrix<float> values;  // one row of all w Ritz values
  Matrix<float> right;   // k rows: the right Ritz vectors
  Matrix<float> along;   // k x p: the sample's coordinates along the left vectors
  Matrix<double> costs;  // one row of w: the squared error that rounding each vector has added
};
