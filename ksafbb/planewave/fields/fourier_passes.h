/* Fast Fourier transforms of lines whose elements are vectors. fourier_plan.py factorises a length into passes.
 *
 * A vector holds one complex number of several fields, the real parts in its even lanes, so every line of arithmetic
 * reads as for one field. A pass gathers `radix` elements through a table, multiplies them by any twiddle factors,
 * transforms them in registers, and stores them side by side. The way back is its adjoint, step for step.
 *
 * The first pass's table is the caller's, so the waves may lie anywhere, and those that are absent may share one zero.
 * The last pass leaves the points in the plan's order. All steps and offsets count real numbers.
 *
 * Include the file once for each precision, with REAL, REAL_BYTES and NAME(name) defined. It defines Vector and LANES.
 */
#ifndef KSAFBB_FOURIER_PASSES_H
#define KSAFBB_FOURIER_PASSES_H

#include <math.h>

#include "../../core/kernel.h"

typedef struct {
    int64_t radix;
    const int32_t *gather; /* (point): where the pass before has left each input */
    const void *twiddles;  /* (point, 2): cosine and sine; or null. They are 1 in the first butterfly, and at each first input */
} Pass;

typedef struct {
    int64_t points, count;
    const Pass *passes;
} Plan;

/* Input i of a line lies at data + line * step + gather[line * table_step + i], and goes back through `scatter`. */
typedef struct {
    void *data;
    int64_t step, table_step;
    const int32_t *gather, *scatter;
} Lines;

enum { FORTH, BACK, MULTIPLY };

#define LARGEST_RADIX 16
#define EACH_RADIX(DO) DO(2) DO(3) DO(4) DO(5) DO(6) DO(7) DO(8) DO(9) DO(10) DO(11) DO(12) DO(14) DO(15) DO(16)
#define BUNDLE_BYTES 6144 /* of the lines that go through all passes together, in the first cache */
#define UNROLLED _Pragma("GCC unroll 16") for
#define TWO_PI 6.28318530717958647693

#define Vector NAME(Vector)
#define LANES (VECTOR_BYTES / REAL_BYTES)
#define AT(numbers, offset) (*(NAME(Unaligned) *)((REAL *)(numbers) + (offset)))

/* SHUFFLE(a, b, F) has lane F(i) of a and b, laid end to end, in its lane i. */
#define LANES_2(F) F(0), F(1)
#define LANES_4(F) LANES_2(F), F(2), F(3)
#define LANES_8(F) LANES_4(F), F(4), F(5), F(6), F(7)
#define LANES_16(F) LANES_8(F), F(8), F(9), F(10), F(11), F(12), F(13), F(14), F(15)
#ifdef __clang__
#define SHUFFLE(a, b, F) __builtin_shufflevector(a, b, EACH_LANE(F))
#else
#define SHUFFLE(a, b, F) __builtin_shuffle(a, b, (NAME(Lanes)){EACH_LANE(F)})
#endif
#define OTHER_PART(lane) ((lane) ^ 1)
#define PART_SIGN(lane) ((lane) % 2 ? 1 : -1)

/* Return the number of lines in a bundle. A transform's `spare` holds two bundles. */
INLINE int64_t bundle_of(const Plan *plan) { return BUNDLE_BYTES / VECTOR_BYTES / plan->points + 1; }

#endif

#undef EACH_LANE
#if LANES == 2
#define EACH_LANE LANES_2
#elif LANES == 4
#define EACH_LANE LANES_4
#elif LANES == 8
#define EACH_LANE LANES_8
#else
#define EACH_LANE LANES_16
#endif

typedef REAL Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef __typeof__(_Generic((REAL)0, float: (int32_t)0, double: (int64_t)0)) NAME(Lanes) __attribute__((vector_size(VECTOR_BYTES)));
typedef REAL NAME(Unaligned) __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES)));

/* Return i factor v. */
INLINE Vector NAME(times_i)(REAL factor, Vector v) { return SHUFFLE(v, v, OTHER_PART) * (factor * (Vector){EACH_LANE(PART_SIGN)}); }

/* Return (cosine + i sine) v. */
INLINE Vector NAME(turned)(REAL cosine, REAL sine, Vector v) { return cosine * v + NAME(times_i)(sine, v); }

/* v_q <- sum_a v_a exp(sign 2 pi i a q / radix), for a radix that is 2, 4 or odd. The compiler knows every root. */
INLINE void NAME(simple_butterfly)(int radix, int sign, Vector *v) {
    if (radix == 2) {
        Vector sum = v[0] + v[1];
        v[1] = v[0] - v[1], v[0] = sum;
    } else if (radix == 4) {
        Vector a = v[0] + v[2], b = v[1] + v[3], even = v[0] - v[2], odd = NAME(times_i)(sign, v[1] - v[3]);
        v[0] = a + b, v[1] = even + odd, v[2] = a - b, v[3] = even - odd;
    } else {
        Vector first = v[0], sums[LARGEST_RADIX / 2], differences[LARGEST_RADIX / 2];
        UNROLLED (int a = 1; a <= radix / 2; a++) sums[a] = v[a] + v[radix - a], differences[a] = v[a] - v[radix - a], v[0] += sums[a];
        UNROLLED (int q = 1; q <= radix / 2; q++) {
            Vector even = first, odd = -(Vector){0}; /* the compiler drops an addition of -0, but not of 0 */
            UNROLLED (int a = 1; a <= radix / 2; a++) {
                even += (REAL)cos(TWO_PI * (a * q % radix) / radix) * sums[a];
                odd += NAME(times_i)(sign * sin(TWO_PI * (a * q % radix) / radix), differences[a]);
            }
            v[q] = even + odd, v[radix - q] = even - odd;
        }
    }
}

/* The same for a radix of n m, by the two steps that fourier_plan.py describes. */
INLINE void NAME(composite_butterfly)(int n, int m, int sign, Vector *v) {
    const int radix = n * m, coprime = n % m != 0;
    Vector between[LARGEST_RADIX], part[LARGEST_RADIX];
    UNROLLED (int b = 0; b < m; b++) {
        UNROLLED (int a = 0; a < n; a++) part[a] = v[(m * a + (coprime ? n : 1) * b) % radix];
        NAME(simple_butterfly)(n, sign, part);
        UNROLLED (int q = 0; q < n; q++) {
            const double angle = sign * TWO_PI * b * q / radix;
            if (coprime || b * q == 0) between[q * m + b] = part[q];
            else if (4 * b * q == radix) between[q * m + b] = NAME(times_i)(sign, part[q]);
            else between[q * m + b] = NAME(turned)(cos(angle), sin(angle), part[q]);
        }
    }
    UNROLLED (int q = 0; q < n; q++) NAME(simple_butterfly)(m, sign, between + q * m);
    UNROLLED (int x = 0; x < radix; x++) v[x] = between[x % n * m + (coprime ? x % m : x / n)];
}

INLINE void NAME(butterfly)(int radix, int sign, Vector *v) {
    const int m = radix == 16 ? 4 : radix % 3 == 0 && radix > 6 ? 3 : radix % 2 == 0 && radix > 4 ? 2 : 1;
    if (m == 1) NAME(simple_butterfly)(radix, sign, v);
    else NAME(composite_butterfly)(radix / m, m, sign, v);
}

/* One pass on `count` lines: FORTH to `values`, BACK from them, or forth and back to MULTIPLY by real `values`. */
INLINE void NAME(pass_of_radix)(int radix, int way, int64_t points, const REAL *twiddles, Lines lines, int64_t count, REAL *values, int64_t step) {
    for (REAL *data = lines.data; count--; data += lines.step, values += step, lines.gather += lines.table_step, lines.scatter += lines.table_step)
        for (int64_t first = 0; first < points; first += radix) {
            Vector v[LARGEST_RADIX];
            if (way == BACK) {
                UNROLLED (int q = 0; q < radix; q++) v[q] = AT(values, (first + q) * LANES);
            } else {
                UNROLLED (int a = 0; a < radix; a++) v[a] = AT(data, lines.gather[first + a]);
                if (twiddles && first) UNROLLED (int a = 1; a < radix; a++) v[a] = NAME(turned)(twiddles[2 * (first + a)], twiddles[2 * (first + a) + 1], v[a]);
                NAME(butterfly)(radix, 1, v);
            }
            if (way == MULTIPLY) UNROLLED (int q = 0; q < radix; q++) v[q] *= values[first + q];
            if (way == FORTH) {
                UNROLLED (int q = 0; q < radix; q++) AT(values, (first + q) * LANES) = v[q];
            } else {
                NAME(butterfly)(radix, -1, v);
                if (twiddles && first) UNROLLED (int a = 1; a < radix; a++) v[a] = NAME(turned)(twiddles[2 * (first + a)], -twiddles[2 * (first + a) + 1], v[a]);
                UNROLLED (int a = 0; a < radix; a++) AT(data, lines.scatter[first + a]) = v[a];
            }
        }
}

#define CASE(radix) \
    case radix: return NAME(pass_of_radix)(radix, way, plan->points, plan->passes[index].twiddles, lines, count, values, step);
#define DEFINE_PASS(name, WAY) \
    static __attribute__((noinline, unused)) void NAME(name)(const Plan *plan, int64_t index, Lines lines, int64_t count, REAL *values, int64_t step) { \
        const int way = WAY; \
        switch (plan->passes[index].radix) { EACH_RADIX(CASE) } \
    }
DEFINE_PASS(pass_forth, FORTH)
DEFINE_PASS(pass_back, BACK)
DEFINE_PASS(pass_multiply, MULTIPLY)
#undef CASE
#undef DEFINE_PASS

/* Locate a pass's inputs for the bundle that begins at `line`. Those of the later passes lie in `spare`. */
INLINE Lines NAME(inputs)(const Plan *plan, int64_t index, const Lines *waves, int64_t line, REAL *spare) {
    const int64_t step = plan->points * LANES, table = line * waves->table_step;
    if (index) return (Lines){spare + (index - 1) % 2 * bundle_of(plan) * step, step, 0, plan->passes[index].gather, plan->passes[index].gather};
    return (Lines){(REAL *)waves->data + line * waves->step, waves->step, waves->table_step, waves->gather + table, waves->scatter + table};
}

/* Transform `count` lines. FORTH: values(x) = sum_j waves(j) exp(2 pi i j x / points), with lines `step` apart. BACK is
 * its adjoint. MULTIPLY does both with a product between, and has one real number in `values` for each point. */
INLINE void NAME(transform)(int way, const Plan *plan, const Lines *waves, int64_t count, REAL *values, int64_t step, REAL *spare) {
    const int64_t last = plan->count - 1, bundle = bundle_of(plan);
    for (int64_t line = 0; line < count; line += bundle) {
        const int64_t some = least(bundle, count - line);
        for (int64_t index = 0; way != BACK && index < last; index++) {
            const Lines next = NAME(inputs)(plan, index + 1, waves, line, spare);
            NAME(pass_forth)(plan, index, NAME(inputs)(plan, index, waves, line, spare), some, next.data, next.step);
        }
        const Lines inputs = NAME(inputs)(plan, last, waves, line, spare);
        (way == FORTH ? NAME(pass_forth) : way == BACK ? NAME(pass_back) : NAME(pass_multiply))(plan, last, inputs, some, values + line * step, step);
        for (int64_t index = last - 1; way != FORTH && index >= 0; index--) {
            const Lines next = NAME(inputs)(plan, index + 1, waves, line, spare);
            NAME(pass_back)(plan, index, NAME(inputs)(plan, index, waves, line, spare), some, next.data, next.step);
        }
    }
}
