// A team for one problem, with lanes along the users or the antennas. It keeps A by rows and by
// columns, so that neither product has to add across lanes.
#pragma once

#include "cpu/team_base.h"

namespace cepfast::CEPFAST_TARGET {

template <class V>
class SoloTeam : public TeamBase<V> {
  using T = ScalarOf<V>;
  using C = Complex<V>;
  using Base = TeamBase<V>;
  static constexpr int W = kLanes<V>;

 public:
  using Base::job;
  static constexpr bool differentiates_channel = true;

  SpanRows<C, kUsers> square;

  static Arena arena_for(const Job& job) {
    return {{vectors_for<V>(job.users), vectors_for<V>(job.antennas)}};
  }

  SoloTeam(Arena& arena, const Job& call)
      : Base(arena, call),
        square(arena, arena.square_columns),
        row_stride_(padded(arena.length[kAntennas])),
        column_stride_(padded(arena.length[kUsers])),
        rows_(arena.rows.take<C>(call.users * row_stride_)),
        columns_(arena.rows.take<C>(W * arena.length[kAntennas] * column_stride_)) {}

  void load_channel_of(int64_t problem) {
    channel_ = Channel<T>(job, problem);
    this->energy = splat<V>(load_channel(job, channel_, rows_, row_stride_, 1));
    this->sigma = splat<V>(channel_.sigma);
    for (int u = 0; u < job.users; u += W) {
      const int users = job.users - u;
      this->for_antennas([&](int b) {
        const C* from = rows_ + u * row_stride_ + b;
        C* to = columns_ + b * W * column_stride_ + u / W;
        if (users >= W) return transpose_square(from, row_stride_, W, to, column_stride_);
        transpose_square(from, row_stride_, users, to, column_stride_);
      });
    }
    this->prefetcher_.template aim<T>(job, (problem / job.block + 1) * job.block, 1);
  }

  template <int N, class F>
  CEPFAST_INLINE void sum_users(V (&sums)[N], F f) const {
    sum(this->length_[kUsers], sums, f);
  }

  template <int N, class F>
  CEPFAST_INLINE void sum_antennas(V (&sums)[N], F f) const {
    sum(this->length_[kAntennas], sums, f);
  }

  CEPFAST_INLINE void multiply(Span<C, kAntennas> x, Span<C, kUsers> r,
                               const Span<C, kUsers>* s = nullptr) {
    this->prefetcher_.advance();
    product_along_outputs<false>(columns_, column_stride_, Entries{x.data}, job.antennas, job.users,
                                 r.data, s ? s->data : nullptr);
  }

  CEPFAST_INLINE int multiply_from(int u, Span<C, kAntennas> x, Span<C, kUsers> r) const {
    const int first = u / W * W;
    product_along_outputs<false>(columns_ + u / W, column_stride_, Entries{x.data}, job.antennas,
                                 job.users - first, r.data + u / W);
    return first;
  }

  CEPFAST_INLINE void adjoint(Span<C, kUsers> r, Span<C, kAntennas> y) const {
    product_along_outputs<true>(rows_, row_stride_, Entries{r.data}, job.users, job.antennas,
                                y.data);
  }

  CEPFAST_INLINE void multiply_square(Span<C, kUsers> in, Span<C, kUsers> out) const {
    product_along_outputs<false>(square.data, square.stride, Entries{in.data}, job.users, job.users,
                                 out.data);
  }

  CEPFAST_INLINE void conj_row(int u, Span<C, kAntennas> y) const {
    const C* row = rows_ + u * row_stride_;
    this->for_antennas([&](int n) { y[n] = conj(row[n]); });
  }

  CEPFAST_INLINE Span<C, kUsers> column(int n) const {
    return Span<C, kUsers>(columns_ + n * column_stride_);
  }

  template <class F>
  CEPFAST_INLINE V by_antenna(int i, F f) const {
    V values{};
    for (int lane = 0; lane < W; ++lane) values[lane] = f(i * W + lane);
    return values;
  }

  template <Axis axis>
  CEPFAST_INLINE V get(Span<V, axis> vector, int k) const {
    return splat<V>(reinterpret_cast<const T*>(vector.data)[k]);
  }

  template <Axis axis>
  CEPFAST_INLINE C get(Span<C, axis> vector, int k) const {
    return spread<V>(scalar(vector, k));
  }

  template <Axis axis>
  CEPFAST_INLINE void set(Span<V, axis> vector, int k, V value) const {
    reinterpret_cast<T*>(vector.data)[k] = value[0];
  }

  template <Axis axis>
  CEPFAST_INLINE void set(Span<C, axis> vector, int k, C value) const {
    T* entry = Entries{vector.data}(k, 0);
    entry[0] = value.re[0];
    entry[W] = value.im[0];
  }

  template <Axis axis>
  static CEPFAST_INLINE Complex<T> scalar(Span<C, axis> vector, int k) {
    const T* entry = Entries{vector.data}(k, 0);
    return {entry[0], entry[W]};
  }

  template <Axis axis>
  void load(Operand operand, Span<C, axis> vector) const {
    const T* data = locate<T>(job, operand, this->problem);
    for (int i = 0; i < this->length_[axis]; ++i) {
      vector[i] = read_vector<V>(data, job.arrays[operand].column, i * W, this->count(axis));
    }
  }

  template <Axis axis>
  void store(Operand operand, Span<C, axis> vector) const {
    T* data = locate<T>(job, operand, this->problem);
    for (int i = 0; i < this->length_[axis]; ++i) {
      write_vector(data, i * W, this->count(axis), vector[i]);
    }
  }

  void store(Operand operand, Span<V, kUsers> vector) const {
    __builtin_memcpy(locate<T>(job, operand, this->problem), vector.data, job.users * sizeof(T));
  }

  // Row u of the sum of left[i] right[i]^H.
  CEPFAST_INLINE void outer_row(SpanRows<C, kUsers> left, SpanRows<C, kAntennas> right, int terms,
                                int u, Span<C, kAntennas> row) const {
    const StridedEntries entries{Entries{left.data}(u, 0), 2 * W * left.stride};
    product_along_outputs<true>(right.data, right.stride, entries, terms, job.antennas, row.data);
  }

  // Adds row u of the gradient of A to the gradient of H.
  void store_channel_row(int u, Span<C, kAntennas> row) const {
    const ChannelGradient<T> gradient(job, this->chunk, this->problem);
    T* data = gradient.data + 2 * u * job.arrays[kGradChannel].row;
    const V factor = splat<V>(channel_.factor(job, u));
    this->for_antennas([&](int n) {
      const C old = gradient.fresh ? C{} : read_vector<V>(data, 1, n * W, job.antennas);
      write_vector(data, n * W, job.antennas, mul_add(factor, row[n], old));
    });
  }

 private:
  // The real part of entry i + c of a vector; i + c must lie in the same SIMD vector as i.
  struct Entries {
    C* data;
    CEPFAST_INLINE T* operator()(unsigned i, int c) const {
      return reinterpret_cast<T*>(data) + (size_t{i} + (i & -W)) + c;
    }
  };

  struct StridedEntries {
    const T* data;
    int64_t stride;
    CEPFAST_INLINE const T* operator()(int i, int c) const { return data + (i + c) * stride; }
  };

  // Long strides that are powers of two would put a whole panel in a few cache sets.
  static int64_t padded(int vectors) { return vectors + (vectors % 16 == 0); }

  template <int N, class F>
  static CEPFAST_INLINE void sum(int length, V (&sums)[N], F f) {
    V partial[N] = {};
    for (int i = 0; i < length; ++i) f(i, partial);
    CEPFAST_UNROLL
    for (int j = 0; j < N; ++j) sums[j] = lane_sum(partial[j]);
  }

  const int64_t row_stride_, column_stride_;
  C* const rows_;
  C* const columns_;
  Channel<T> channel_;
};

}  // namespace cepfast::CEPFAST_TARGET
