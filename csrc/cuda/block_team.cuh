// Teams that keep their vectors in memory, for any size.
//
// Member t owns entries t, t + members, ... of each vector, so loops over entries need no barrier.
// Whatever touches the entries of other members has a barrier on both sides.
#pragma once

#include "cuda/team_base.cuh"

namespace cepfast::cuda {

enum class Form {
  streaming,  // a block that reads H from global memory in every product, and has its vectors there
  resident,   // a block with A and its vectors in shared memory
  half_warp,  // the same for 16 threads, so that a sweep over 16 users leaves no lane idle
};

template <class T, class Stored, Form form>
class BlockTeam : public TeamBase<T, Stored> {
  using Base = TeamBase<T, Stored>;
  using C = Complex<T>;
  static constexpr int kMostSums = 4;
  static constexpr bool resident = form != Form::streaming, halved = form == Form::half_warp;

 public:
  using Base::job;
  static constexpr int kTeamsPerBlock = halved ? 2 : 1, kHalf = kWarp / 2;
  static constexpr int kMostThreads = halved ? kWarp : 256;
  static constexpr int kLeastBlocks = halved ? 8 : 2, kLeastTapedBlocks = 1;
  static constexpr bool vectors_on_chip = resident;

  template <class Value, Axis axis>
  using Vector = Span<Value, axis>;
  template <class Value, Axis axis>
  using Rows = SpanRows<Value, axis>;

  Rows<C, kUsers> square;

  CEPFAST_HOST_TOO static Arena arena_for(const Job& job) { return {{job.users, job.antennas}}; }

  // A sweep works on one column at a time, and more threads would only add to its barriers.
  static int threads_for(const Job& job, bool by_columns) {
    const bool by_users = by_columns || job.users > job.antennas;
    const int threads = ((by_users ? job.users : job.antennas) + kWarp - 1) / kWarp * kWarp;
    return threads < kMostThreads ? threads : kMostThreads;
  }

  CEPFAST_HOST_TOO BlockTeam(Arena& arena, Pool& on_chip, const Job& call)
      : Base(call),
        square(arena.vectors, arena.square_columns, call.users),
        stride_(call.antennas | 1),  // odd, so that a column lies in different banks
        warp_sums_(on_chip.take<double>(halved ? 0 : kMostSums * kMostThreads / kWarp)),
        factors_(on_chip.take<T>(call.users)),
        a_(on_chip.take<C>(resident ? call.users * stride_ : 0)) {}

  CEPFAST_INLINE void load_channel() {
    Channel<T, Stored>& channel = this->channel_;
    channel = Channel<T, Stored>(job, this->problem);
    this->energy = channel.equilibrate(
        job, [&] { return read_rows(); },
        [&] {
          double size[1] = {channel.size(job, member(), members())};
          total(size);
          return size[0];
        });
    this->sigma = static_cast<T>(channel.sigma);
  }

  template <class F>
  CEPFAST_INLINE void for_users(F f) const {
    each(job.users, f);
  }

  template <class F>
  CEPFAST_INLINE void for_users_from(int k, F f) const {
    for_users([&](int u) {
      if (u >= k) f(u);
    });
  }

  template <class F>
  CEPFAST_INLINE void for_antennas(F f) const {
    each(job.antennas, f);
  }

  template <int N, class F>
  CEPFAST_INLINE void sum_users(T (&sums)[N], F f) const {
    sum(job.users, sums, f);
  }

  template <int N, class F>
  CEPFAST_INLINE void sum_antennas(T (&sums)[N], F f) const {
    sum(job.antennas, sums, f);
  }

  // A warp takes a row, so that it reads adjacent entries. In half a warp, each member takes one.
  CEPFAST_INLINE void multiply(Span<C, kAntennas> x, Span<C, kUsers> r,
                               const Span<C, kUsers>* s = nullptr) const {
    if constexpr (halved) {
      combine(r, job.antennas, [&](int n, int u, C sum) { return mul_add(at(u, n), x[n], sum); });
      if (s) for_users([&](int u) { r[u] = r[u] - (*s)[u]; });
      return;
    }
    sync();
    CEPFAST_NO_UNROLL
    for (int u = threadIdx.x / kWarp; u < job.users; u += blockDim.x / kWarp) {
      C partial{0, 0};
      CEPFAST_UNROLL_TWICE
      for (int n = threadIdx.x % kWarp; n < job.antennas; n += kWarp) {
        partial = mul_add(at(u, n), x[n], partial);
      }
      const C whole{warp_sum(partial.re), warp_sum(partial.im)};
      if (threadIdx.x % kWarp == 0) r[u] = s ? whole - (*s)[u] : whole;
    }
    sync();
  }

  CEPFAST_INLINE void gram() const {
    sync();
    each(job.users * job.users, [&](int i) {
      const int k = i / job.users, u = i % job.users;
      C sum{0, 0};
      CEPFAST_UNROLL_TWICE
      for (int n = 0; n < job.antennas; ++n) sum = mul_add(conj(at(k, n)), at(u, n), sum);
      square[k][u] = sum;
    });
    sync();
  }

  CEPFAST_INLINE void adjoint(Span<C, kUsers> r, Span<C, kAntennas> y) const {
    combine(y, job.users, [&](int u, int n, C sum) { return mul_add(conj(at(u, n)), r[u], sum); });
  }

  CEPFAST_INLINE void multiply_square(Span<C, kUsers> in, Span<C, kUsers> out) const {
    combine(out, job.users, [&](int k, int u, C sum) { return mul_add(square[k][u], in[k], sum); });
  }

  // Row u of the sum of left[i] right[i]^H.
  CEPFAST_INLINE void outer_row(Rows<C, kUsers> left, Rows<C, kAntennas> right, int terms, int u,
                                Span<C, kAntennas> row) const {
    combine(row, terms,
            [&](int i, int n, C sum) { return mul_add(conj(right[i][n]), left[i][u], sum); });
  }

  CEPFAST_INLINE T spare(int u) const { return square[job.users][u].re; }

  CEPFAST_INLINE void conj_row(int u, Span<C, kAntennas> y) const {
    for_antennas([&](int n) { y[n] = conj(at(u, n)); });
  }

  struct Column {
    const BlockTeam& team;
    int n;
    CEPFAST_INLINE C operator[](int u) const { return team.at(u, n); }
  };

  CEPFAST_INLINE Column column(int n) const { return {*this, n}; }

  template <class F>
  CEPFAST_INLINE T by_antenna(int i, F f) const {
    return f(i);
  }

  CEPFAST_INLINE T number(Axis, int i) const { return i; }

  template <class Value, Axis axis>
  CEPFAST_INLINE Value peek(Span<Value, axis> vector, int k) const {
    return vector[k];
  }

  template <class Value, Axis axis>
  CEPFAST_INLINE Value get(Span<Value, axis> vector, int k) const {
    sync();
    const Value value = vector[k];
    sync();
    return value;
  }

  template <class Value, Axis axis>
  CEPFAST_INLINE void set(Span<Value, axis> vector, int k, Value value) const {
    if (member() == k % members()) vector[k] = value;
  }

  CEPFAST_INLINE void sync() const { halved ? __syncwarp(lanes()) : __syncthreads(); }

  template <Axis axis>
  CEPFAST_INLINE void load(Operand operand, Span<C, axis> vector) const {
    each(this->count(axis), [&](int i) { vector[i] = this->template entry<C>(operand, i); });
  }

  template <Axis axis>
  CEPFAST_INLINE void store(Operand operand, Span<C, axis> vector) const {
    each(this->count(axis), [&](int i) { this->template entry<C>(operand, i) = vector[i]; });
  }

  CEPFAST_INLINE void store(Operand operand, Span<T, kUsers> vector) const {
    each(stored_users(job, operand),
         [&](int u) { this->template entry<Stored>(operand, u) = static_cast<Stored>(vector[u]); });
  }

  CEPFAST_INLINE T load_number(Operand operand) const {
    return *locate<double>(job, operand, this->problem);
  }

  CEPFAST_INLINE void store_channel_row(int u, Span<C, kAntennas> row) const {
    const ChannelGradient<T> gradient(job, this->chunk, this->problem);
    for_antennas([&](int n) { this->store_channel_entry(gradient, u, n, row[n]); });
  }

 private:
  static CEPFAST_INLINE int member() { return halved ? threadIdx.x % kHalf : threadIdx.x; }
  static CEPFAST_INLINE int members() { return halved ? kHalf : blockDim.x; }
  static CEPFAST_INLINE unsigned lanes() { return 0xffffu << (threadIdx.x & kHalf); }

  template <class F>
  static CEPFAST_INLINE void each(int length, F f) {
    CEPFAST_NO_UNROLL
    for (int i = member(); i < length; i += members()) f(i);
  }

  CEPFAST_INLINE C scaled(int u, int n) const {
    const auto entry = *reinterpret_cast<const Complex<Stored>*>(this->channel_.at(job, u, n));
    return factors_[u] * C{entry.re, entry.im};
  }

  CEPFAST_INLINE C at(int u, int n) const { return resident ? a_[u * stride_ + n] : scaled(u, n); }

  // Returns |A|_F^2.
  CEPFAST_INLINE T read_rows() {
    sync();
    for_users([&](int u) { factors_[u] = this->channel_.factor(job, u); });
    sync();
    T squares[1];
    sum_antennas(squares, [&](int n, T* sum) {
      CEPFAST_UNROLL_TWICE
      for (int u = 0; u < job.users; ++u) {
        const C a = scaled(u, n);
        if constexpr (resident) a_[u * stride_ + n] = a;
        sum[0] += norm(a);
      }
    });
    sync();
    return squares[0];
  }

  // Folds add(term, i, sum) over the terms into out[i].
  template <Axis axis, class F>
  CEPFAST_INLINE void combine(Span<C, axis> out, int terms, F add) const {
    sync();
    each(this->count(axis), [&](int i) {
      C sum{0, 0};
      CEPFAST_UNROLL_TWICE
      for (int term = 0; term < terms; ++term) sum = add(term, i, sum);
      out[i] = sum;
    });
    sync();
  }

  template <int N, class F>
  CEPFAST_INLINE void sum(int length, T (&sums)[N], F f) const {
    for (int j = 0; j < N; ++j) sums[j] = 0;
    each(length, [&](int i) { f(i, sums); });
    total(sums);
  }

  template <class Value, int N>
  CEPFAST_INLINE void total(Value (&values)[N]) const {
    static_assert(N <= kMostSums);
    if constexpr (halved) {
      for (int j = 0; j < N; ++j) values[j] = warp_sum(values[j], kHalf - 1, lanes());
    } else {
      block_sum(values, static_cast<Value*>(warp_sums_));
    }
  }

  const int stride_;
  void* const warp_sums_;
  T* const factors_;
  C* const a_;
};

}  // namespace cepfast::cuda
