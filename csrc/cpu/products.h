// Complex matrix-vector products, where nearly all the time goes.
//
// An output is the sum of `splits` chains of multiply-adds, chain c running over the inputs c,
// c + splits, ... The count depends on the shape alone, so every team rounds the same way.
// Where there is a vector `less`, chain 0 starts from minus that.
#pragma once

#include "solvers/numbers.h"

namespace cepfast::CEPFAST_TARGET {

// Output vectors whose sums are held in registers at once.
#if defined(__FMA__) || defined(__aarch64__)
constexpr int kWidestPanel = 6;
#else
constexpr int kWidestPanel = 4;
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 0;  // too few to hold two chains of a useful panel
#endif

template <class V>
CEPFAST_INLINE int vectors_for(int count) {
  return (count + kLanes<V> - 1) / kLanes<V>;
}

// Two FMA units with a latency of four need eight independent sums, even with few outputs.
template <class V>
CEPFAST_INLINE int splits_for(int outputs) {
  const int vectors = vectors_for<V>(outputs);
  return vectors == 1 && kLanes<V> >= 4 ? 4 : vectors <= kWidestPanel / 2 ? 2 : 1;
}

template <class V>
CEPFAST_INLINE Complex<V> spread(const Complex<V>& a) {
  return a;
}

template <class V>
CEPFAST_INLINE Complex<V> spread(const Complex<ScalarOf<V>>& a) {
  return {splat<V>(a.re), splat<V>(a.im)};
}

// sum += a x, or conj(a) x.
template <bool conjugate, class V>
CEPFAST_INLINE void accumulate(Complex<V>& sum, Complex<V> a, const Complex<V>& x) {
  a = {in_register(a.re), in_register(a.im)};
  sum = mul_add(conjugate ? conj(a) : a, x, sum);
}

// Calls f(first, integral_constant<width>) on panels that cover `outputs`, none of them narrow.
template <class F, int width = kWidestPanel>
CEPFAST_INLINE void with_width(int wanted, int first, F& f) {
  if (wanted == width) return f(first, std::integral_constant<int, width>{});
  if constexpr (width > 1) with_width<F, width - 1>(wanted, first, f);
}

template <class F>
CEPFAST_INLINE void for_panels(int outputs, F f) {
  for (int first = 0; first < outputs;) {
    const int left = outputs - first;
    const int width = left <= kWidestPanel       ? left
                      : left <= 2 * kWidestPanel ? (left + 1) / 2
                                                 : kWidestPanel;
    with_width(width, first, f);
    first += width;
  }
}

// Lanes run along the outputs. `matrix` has a row of output vectors for each input, and input i is
// the pair of scalars at `scalars(i)` and one vector later.
template <bool conjugate, int width, int splits, class V, class Scalars>
CEPFAST_INLINE void output_panel(const Complex<V>* matrix, int64_t stride, Scalars scalars,
                                 int inputs, const Complex<V>* less, Complex<V>* out) {
  constexpr int group = splits > 2 ? splits : 2;
  Complex<V> sums[splits][width];
  CEPFAST_UNROLL
  for (int i = 0; i < splits * width; ++i) sums[i / width][i % width] = {V{}, V{}};
  if (less) {
    CEPFAST_UNROLL
    for (int b = 0; b < width; ++b) sums[0][b] = {-less[b].re, -less[b].im};
  }
  const auto add_input = [&](const ScalarOf<V>* input, int chain) __attribute__((always_inline)) {
    const Complex<V> x{splat<V>(input[0]), splat<V>(input[kLanes<V>])};
    CEPFAST_UNROLL
    for (int b = 0; b < width; ++b) accumulate<conjugate>(sums[chain][b], matrix[b], x);
    matrix += stride;
  };
  int i = 0;
  for (; i + group <= inputs; i += group) {
    CEPFAST_UNROLL
    for (int c = 0; c < group; ++c) add_input(scalars(i, c), c % splits);
  }
  CEPFAST_UNROLL
  for (int c = 0; c < group - 1; ++c) {
    if (i + c < inputs) add_input(scalars(i, c), c % splits);
  }
  CEPFAST_UNROLL
  for (int b = 0; b < width; ++b) {
    Complex<V> total = sums[0][b];
    CEPFAST_UNROLL
    for (int c = 1; c < splits; ++c) total = total + sums[c][b];
    out[b] = total;
  }
}

template <bool conjugate, class V, class Scalars>
CEPFAST_OUTLINE void product_along_outputs(const Complex<V>* matrix, int64_t stride,
                                           Scalars scalars, int inputs, int outputs,
                                           Complex<V>* out, const Complex<V>* less = nullptr) {
  const int splits = splits_for<V>(outputs);
  for_panels(vectors_for<V>(outputs), [&](int first, auto panel) __attribute__((always_inline)) {
    constexpr int width = decltype(panel)::value;
    constexpr int chains = width == 1 && kLanes<V> >= 4 ? 4 : width <= kWidestPanel / 2 ? 2 : 1;
    const Complex<V>* start = !conjugate && less ? less + first : nullptr;
    if (chains == splits) {
      output_panel<conjugate, width, chains>(matrix + first, stride, scalars, inputs, start,
                                             out + first);
    } else if constexpr (width > kWidestPanel / 2 - 1) {
      output_panel<conjugate, width, 1>(matrix + first, stride, scalars, inputs, start,
                                        out + first);
    }
  });
}

// A panel of a product with lanes along the problems. It keeps `chains` of the splits in registers
// at once, from chain `first` on, and adds them to what the earlier ones left in `out`.
template <bool conjugate, int width, int chains, class V, class Entry>
CEPFAST_INLINE void problem_panel(const Complex<Entry>* entries, int64_t input_step,
                                  int64_t output_step, const Complex<V>* in, int inputs, int first,
                                  int splits, const Complex<V>* less, Complex<V>* out) {
  Complex<V> sums[chains][width];
  CEPFAST_UNROLL
  for (int i = 0; i < chains * width; ++i) sums[i / width][i % width] = {V{}, V{}};
  if (less && !first) {
    CEPFAST_UNROLL
    for (int b = 0; b < width; ++b) sums[0][b] = {-less[b].re, -less[b].im};
  }
  const auto add_input = [&](int i, int chain) __attribute__((always_inline)) {
    const Complex<V> x{in_register(in[i + chain].re), in_register(in[i + chain].im)};
    CEPFAST_UNROLL
    for (int b = 0; b < width; ++b) {
      accumulate<conjugate>(sums[chain][b],
                            spread<V>(entries[chain * input_step + b * output_step]), x);
    }
  };
  int i = first;
  for (entries += first * input_step; i + chains <= inputs;
       i += splits, entries += splits * input_step) {
    CEPFAST_UNROLL
    for (int c = 0; c < chains; ++c) add_input(i, c);
  }
  if (chains > 1 && i < inputs) add_input(i, 0);
  CEPFAST_UNROLL
  for (int b = 0; b < width; ++b) {
    Complex<V> total = first ? out[b] + sums[0][b] : sums[0][b];
    if constexpr (chains > 1) total = total + sums[1][b];
    out[b] = total;
  }
}

// Lanes run along the problems. An entry of `matrix` is a vector, or a scalar that all share.
// The entries of one input are adjacent if `by_input`, and otherwise those of one output are.
template <bool conjugate, bool by_input, class V, class Entry>
CEPFAST_OUTLINE void product_along_problems(const Complex<Entry>* matrix, int64_t stride,
                                            const Complex<V>* in, int inputs, int outputs,
                                            Complex<V>* out, const Complex<V>* less = nullptr) {
  const int splits = splits_for<V>(outputs);
  const int64_t input_step = by_input ? stride : 1, output_step = by_input ? 1 : stride;
  for_panels(outputs, [&](int first, auto panel) __attribute__((always_inline)) {
    constexpr int width = decltype(panel)::value;
    // The adjoint starts where the product before it ended, with what is still in the cache.
    if (conjugate) first = outputs - first - width;
    const Complex<Entry>* entries = matrix + first * output_step;
    const Complex<V>* start = !conjugate && less ? less + first : nullptr;
    if constexpr (kRegisters >= 4 * width + 4) {
      if (splits > 1) {
        for (int chain = 0; chain < splits; chain += 2) {
          problem_panel<conjugate, width, 2>(entries, input_step, output_step, in, inputs, chain,
                                             splits, start, out + first);
        }
        return;
      }
    }
    for (int chain = 0; chain < splits; ++chain) {
      problem_panel<conjugate, width, 1>(entries, input_step, output_step, in, inputs, chain,
                                         splits, start, out + first);
    }
  });
}

}  // namespace cepfast::CEPFAST_TARGET
