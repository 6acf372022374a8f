// A team of one warp that holds a problem of up to 16 x 64 in registers.
//
// Lane l owns antennas l and l + 32, and user (l / 16) * 8 + l % 8, as does lane l ^ 8. Of A it
// holds 8 x 4 entries: the users of its half of the warp, by its own antennas and those of lane
// l ^ 16. Its row i is the user of lane l ^ i, so every step of a sum or a broadcast sends the
// same register from all lanes, and a product needs 20 shuffles or fewer and no selects.
#pragma once

#include "cuda/team_base.cuh"

namespace cepfast::cuda {

template <class T>
class WarpTeam : public TeamBase<T, T> {
  using Base = TeamBase<T, T>;
  using C = Complex<T>;
  static constexpr int kRows = 8, kOwned = 2, kHalf = kWarp / 2;

  CEPFAST_HOST_TOO static constexpr int slots(Axis axis) { return axis == kUsers ? 1 : kOwned; }

 public:
  using Base::job;
  static constexpr int kMostUsers = 2 * kRows, kMostAntennas = kOwned * kWarp;
  static constexpr int kMostThreads = kWarp;
  static constexpr int kLeastBlocks = sizeof(T) == 4 ? 12 : 8;  // per SM: it bounds the registers
  static constexpr int kLeastTapedBlocks = 8;  // shared memory holds no more tapes than that

  template <class Value, Axis axis>
  struct Vector {
    Value slot[slots(axis)];
    Vector() = default;
    CEPFAST_HOST_TOO explicit Vector(Arena&) {}
    CEPFAST_INLINE Value& operator[](int i) { return slot[i]; }
    CEPFAST_INLINE const Value& operator[](int i) const { return slot[i]; }
  };

  // A vector in memory. Each lane touches its own entries alone.
  template <class Value>
  struct Row {
    Value* data;
    CEPFAST_INLINE Value& operator[](int i) const { return data[i * kWarp + threadIdx.x]; }
  };

  template <class Value, Axis axis>
  struct Rows {
    static constexpr int64_t stride = slots(axis) * kWarp;
    Value* data;
    CEPFAST_HOST_TOO Rows(Arena& arena, int64_t count)
        : data(arena.rows.take<Value>(count * stride)) {}
    CEPFAST_INLINE Row<Value> operator[](int64_t k) const { return {data + k * stride}; }
  };

  Rows<C, kUsers> square;

  CEPFAST_HOST_TOO static Arena arena_for(const Job&) { return {}; }
  static int threads_for(const Job&, bool) { return kWarp; }

  CEPFAST_HOST_TOO WarpTeam(Arena& arena, Pool&, const Job& call)
      : Base(call), square(arena, arena.square_columns) {}

  CEPFAST_INLINE void load_channel() {
    Channel<T, T>& channel = this->channel_;
    channel = Channel<T, T>(job, this->problem);
    this->energy = channel.equilibrate(
        job, [&] { return read_rows(); },
        [&] { return warp_sum(channel.size(job, lane(), kWarp)); });
    this->sigma = static_cast<T>(channel.sigma);
    // The rows were read in one order by all lanes, to coalesce. Move row i to i ^ lane.
    CEPFAST_UNROLL
    for (int bit = 1; bit < kRows; bit *= 2) {
      CEPFAST_UNROLL
      for (int i = 0; i < kRows; ++i) {
        CEPFAST_UNROLL
        for (int j = 0; j < 2 * kOwned; ++j) {
          if (i & bit) continue;
          const C low = a_[i][j], high = a_[i | bit][j];
          a_[i][j] = choose(lane() & bit, high, low);
          a_[i | bit][j] = choose(lane() & bit, low, high);
        }
      }
    }
  }

  template <class F>
  CEPFAST_INLINE void for_users(F f) const {
    f(0);
  }

  template <class F>
  CEPFAST_INLINE void for_antennas(F f) const {
    f(0);
    f(1);
  }

  template <int N, class F>
  CEPFAST_INLINE void sum_users(T (&sums)[N], F f) const {
    sum(sums, 1, kHalf | (kRows - 1), f);
  }

  template <int N, class F>
  CEPFAST_INLINE void sum_antennas(T (&sums)[N], F f) const {
    sum(sums, kOwned, kWarp - 1, f);
  }

  template <class In, class Out>
  CEPFAST_INLINE void multiply(const In& x, Out& r, const Vector<C, kUsers>* s = nullptr) const {
    const C inputs[2 * kOwned] = {x[0], x[1], exchange(x[0], kHalf), exchange(x[1], kHalf)};
    C sums[kRows];
    // Each half of the rows starts from what another lane has summed for the same users.
    CEPFAST_UNROLL
    for (int i = kRows - 1; i >= 0; --i) {
      sums[i] = i >= kRows / 2 ? C{0, 0} : exchange(sums[i + kRows / 2], kRows / 2);
      CEPFAST_UNROLL
      for (int j = 0; j < 2 * kOwned; ++j) sums[i] = mul_add(a_[i][j], inputs[j], sums[i]);
    }
    const C pair = (sums[0] + exchange(sums[2], 2)) + exchange(sums[1] + exchange(sums[3], 2), 1);
    const C whole = pair + exchange(pair, kRows);
    r[0] = s ? whole - (*s)[0] : whole;
  }

  CEPFAST_INLINE void gram() const {
    Vector<C, kAntennas> row;
    CEPFAST_NO_UNROLL
    for (int k = 0; k < job.users; ++k) {
      auto column = square[k];
      conj_row(k, row);
      multiply(row, column);
    }
  }

  template <class In, class Out>
  CEPFAST_INLINE void adjoint(const In& r, Out& y) const {
    C sums[2 * kOwned] = {};
    CEPFAST_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const C input = i ? exchange(r[0], i) : r[0];
      CEPFAST_UNROLL
      for (int j = 0; j < 2 * kOwned; ++j) sums[j] = mul_add(conj(a_[i][j]), input, sums[j]);
    }
    for_antennas([&](int j) { y[j] = sums[j] + exchange(sums[j + kOwned], kHalf); });
  }

  CEPFAST_INLINE void multiply_square(const Vector<C, kUsers>& in, Vector<C, kUsers>& out) const {
    C total{0, 0};
    for (int k = 0; k < job.users; ++k) total = mul_add(square[k][0], get(in, k), total);
    out[0] = total;
  }

  CEPFAST_INLINE T spare(int u) const { return square[job.users][u].re; }

  CEPFAST_INLINE void conj_row(int u, Vector<C, kAntennas>& y) const {
    C row[2 * kOwned] = {};
    CEPFAST_UNROLL
    for (int i = 0; i < kRows; ++i) {
      CEPFAST_UNROLL
      for (int j = 0; j < 2 * kOwned; ++j) row[j] = choose((user() ^ i) == u, a_[i][j], row[j]);
    }
    for_antennas([&](int j) { y[j] = conj(row[j] + exchange(row[j + kOwned], kHalf)); });
  }

  template <class F>
  CEPFAST_INLINE T by_antenna(int i, F f) const {
    return f(owned(kAntennas, i));
  }

  CEPFAST_INLINE T number(Axis axis, int i) const { return owned(axis, i); }

  // These two take vectors along the users only: no solver on this team goes by columns.
  template <class Users>
  CEPFAST_INLINE auto get(const Users& vector, int u) const {
    return from_lane(vector[0], u / kRows * kHalf + u % kRows);
  }

  template <class Users, class Value>
  CEPFAST_INLINE void set(Users&& vector, int u, Value value) const {
    if (user() == u) vector[0] = value;
  }

  CEPFAST_INLINE void sync() const { __syncwarp(); }

  template <Axis axis>
  CEPFAST_INLINE void load(Operand operand, Vector<C, axis>& vector) const {
    CEPFAST_UNROLL
    for (int j = 0; j < slots(axis); ++j) {
      const int i = owned(axis, j);
      vector[j] = i < this->count(axis) ? this->template entry<C>(operand, i) : C{0, 0};
    }
  }

  template <class Value, Axis axis>
  CEPFAST_INLINE void store(Operand operand, const Vector<Value, axis>& vector) const {
    if (axis == kUsers && (lane() & kRows)) return;
    CEPFAST_UNROLL
    for (int j = 0; j < slots(axis); ++j) {
      const int i = owned(axis, j);
      if (i < this->count(axis)) this->template entry<Value>(operand, i) = vector[j];
    }
  }

  // Row u of the sum of left[i] right[i]^H.
  CEPFAST_INLINE void outer_row(Rows<C, kUsers> left, Rows<C, kAntennas> right, int terms, int u,
                                Vector<C, kAntennas>& row) const {
    for_antennas([&](int j) { row[j] = {0, 0}; });
    for (int i = 0; i < terms; ++i) {
      const C factor = get(left[i], u);
      for_antennas([&](int j) { row[j] = mul_add(conj(right[i][j]), factor, row[j]); });
    }
  }

  CEPFAST_INLINE void store_channel_row(int u, const Vector<C, kAntennas>& row) const {
    const ChannelGradient<T> gradient(job, this->chunk, this->problem);
    for_antennas([&](int j) {
      const int n = owned(kAntennas, j);
      if (n < job.antennas) this->store_channel_entry(gradient, u, n, row[j]);
    });
  }

 private:
  static CEPFAST_INLINE int lane() { return threadIdx.x; }
  static CEPFAST_INLINE int user() { return lane() / kHalf * kRows + lane() % kRows; }
  static CEPFAST_INLINE int owned(Axis axis, int j) {
    return axis == kUsers ? user() : lane() + j * kWarp;
  }

  static CEPFAST_INLINE T from_lane(T a, int source) { return __shfl_sync(kAllLanes, a, source); }
  static CEPFAST_INLINE C from_lane(C a, int source) {
    return {from_lane(a.re, source), from_lane(a.im, source)};
  }

  // Each half of the warp reads 16 adjacent entries of a row at a time. Returns |A|_F^2.
  CEPFAST_INLINE T read_rows() {
    const T own_factor = user() < job.users ? this->channel_.factor(job, user()) : 0;
    // Offsets that do not change between problems would otherwise be kept in 64 registers.
    const int64_t row = opaque(job.arrays[kChannel].row),
                  column = opaque(job.arrays[kChannel].column);
    const C* const entries = reinterpret_cast<const C*>(this->channel_.data);
    T squares = 0;
    CEPFAST_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const int u = lane() / kHalf * kRows + i;
      const T factor = from_lane(own_factor, (lane() & kHalf) + i);
      CEPFAST_UNROLL
      for (int j = 0; j < 2 * kOwned; ++j) {
        const int n = owned(kAntennas, j % kOwned) ^ (j / kOwned * kHalf);
        a_[i][j] =
            u < job.users && n < job.antennas ? factor * entries[u * row + n * column] : C{0, 0};
        squares += norm(a_[i][j]);
      }
    }
    return warp_sum(squares);
  }

  template <int N, class F>
  static CEPFAST_INLINE void sum(T (&sums)[N], int length, int lane_masks, F f) {
    T partial[N] = {};
    CEPFAST_UNROLL
    for (int i = 0; i < length; ++i) f(i, partial);
    CEPFAST_UNROLL
    for (int j = 0; j < N; ++j) sums[j] = warp_sum(partial[j], lane_masks);
  }

  C a_[kRows][2 * kOwned];
};

}  // namespace cepfast::cuda
