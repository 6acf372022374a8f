// Half a warp that computes in float64 on a channel that is stored in float32.
//
// Most GPUs have one float64 unit for every 32 or 64 of float32. So H stays as it is, and the Gram
// matrix is summed in float32, with each rounding error kept in a second sum. That gives about 40
// bits, of each pair of rows' own size.
#pragma once

#include "cuda/block_team.cuh"

namespace cepfast::cuda {

// A sum of products whose partial sums stay within a bound. It starts at four times that, so no
// step halves or doubles it, and the difference of one sum and the next is exact.
class CompensatedSum {
 public:
  CEPFAST_INLINE explicit CompensatedSum(float bound) : start_(4 * bound), high_(start_) {}

  CEPFAST_INLINE void add(float a, float b) {
    const float sum = mul_add(a, b, high_);
    low_ += mul_add(a, b, high_ - sum);
    high_ = sum;
  }

  CEPFAST_INLINE double value() const { return double{high_ - start_} + low_; }

 private:
  float start_, high_, low_ = 0;
};

class WideningTeam : public BlockTeam<double, float, Form::half_warp> {
  using Base = BlockTeam<double, float, Form::half_warp>;
  using Narrow = Complex<float>;
  using C = Complex<double>;

 public:
  static constexpr bool differentiates_channel = false;

  CEPFAST_HOST_TOO WideningTeam(Arena& arena, Pool& on_chip, const Job& call, bool)
      : Base(arena, on_chip, call, true),
        pitch_(call.antennas | 1),
        rows_(on_chip.take<Narrow>(call.users * pitch_)),
        norms_(on_chip.take<float>(call.users)),
        weights_(on_chip.take<float>(call.users)) {}

  CEPFAST_INLINE void load_channel() {
    channel_ = Channel<double, float>(job, problem);
    energy = channel_.equilibrate(
        job, [&] { return read_rows(); },
        [&] { return total(channel_.size(job, member(), kHalf), nullptr); });
    sigma = channel_.sigma;
    may_idle = channel_.may_idle(job);
  }

  CEPFAST_INLINE void gram() const {
    fill_hermitian(square, job.users, [&](int k, int u) {
      CompensatedSum re(norms_[k] * norms_[u]), im = re;
      CEPFAST_UNROLL_TWICE
      for (int n = 0; n < job.antennas; ++n) {
        const Narrow a = rows_[k * pitch_ + n], b = rows_[u * pitch_ + n];
        re.add(a.re, b.re);
        im.add(a.re, b.im);
        re.add(a.im, b.im);
        im.add(-a.im, b.re);
      }
      return factors_[k] * factors_[u] * C{re.value(), im.value()};
    });
  }

  // As in solvers/gain.h. Nothing cancels in these sums, so float32 will do.
  friend CEPFAST_INLINE void weigh_columns(WideningTeam& team, double factor,
                                           Span<double, kUsers> scales, Span<C, kAntennas>,
                                           Span<double, kAntennas> columns) {
    team.for_users([&](int u) {
      const double scale = scales[u] * team.factors_[u];
      team.weights_[u] = static_cast<float>(factor * scale * scale);
    });
    team.sync();
    team.for_antennas([&](int n) {
      float sum = 0;
      CEPFAST_UNROLL_TWICE
      for (int u = 0; u < team.job.users; ++u) {
        sum = mul_add(team.weights_[u], norm(team.rows_[u * team.pitch_ + n]), sum);
      }
      columns[n] = sum;
    });
  }

 private:
  // Each row gets a power of two that brings its peak near 1, so that no product leaves the range
  // of float32. A is the rows times factors_. Returns |A|_F^2, to float32's accuracy.
  CEPFAST_INLINE double read_rows() const {
    sync();
    for_antennas([&](int n) {
      CEPFAST_UNROLL_TWICE
      for (int u = 0; u < job.users; ++u) {
        rows_[u * pitch_ + n] = *reinterpret_cast<const Narrow*>(channel_.at(job, u, n));
      }
    });
    sync();
    double sum[1];
    sum_users(sum, [&](int u, double* own) {
      Narrow* const row = rows_ + u * pitch_;
      float peak = FLT_MIN, squares = 0;
      CEPFAST_UNROLL_TWICE
      for (int n = 0; n < job.antennas; ++n) {
        peak = greater(greater(magnitude(row[n].re), magnitude(row[n].im)), peak);
      }
      const float size = floor_power_of_two(peak), inverse = 1 / size;
      CEPFAST_UNROLL_TWICE
      for (int n = 0; n < job.antennas; ++n) squares += norm(row[n] = inverse * row[n]);
      norms_[u] = root(squares);
      factors_[u] = channel_.factor(job, u) * size;
      own[0] += factors_[u] * factors_[u] * squares;
    });
    sync();
    return sum[0];
  }

  const int pitch_;  // odd, so that a column lies in different banks
  Narrow* const rows_;
  float *const norms_, *const weights_;
};

}  // namespace cepfast::cuda
