/* The work on the fields theta_m = w T_m(x) of nonlocal correlation. theta_fields.py calls it, and does the same in
 * NumPy for a machine without a compiler.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include "../../core/kernel.h"

#define FIELDS 8 /* as many as xc/vdw_kernels.npz has polynomials */
#define UNROLLED _Pragma("GCC unroll 8") for

const int ksafbb_interface = 1; /* to be raised, here and in theta_fields.py, whenever the arguments change */

#define REAL float
#define NAME(x) x##_single
#include "_nonlocal_kernel.c"

#define REAL double
#define NAME(x) x##_double
#include "_nonlocal_kernel.c"

#else

/* Write theta, with axes (field, point). */
void NAME(ksafbb_expand)(int64_t points, const REAL *weight, const REAL *x, REAL *restrict theta) {
    for (int64_t i = 0; i < points; i++) theta[i] = weight[i], theta[points + i] = weight[i] * x[i];
    for (int m = 2; m < FIELDS; m++) {
        const REAL *lower = theta + (m - 2) * points, *upper = lower + points;
        for (int64_t i = 0; i < points; i++) theta[m * points + i] = 2 * x[i] * upper[i] - lower[i];
    }
}

/* Sum a_m T_m(x) and its slope by x, by Clenshaw's recurrence. */
void NAME(ksafbb_series)(int64_t points, const REAL *amounts, const REAL *x, REAL *restrict sum, REAL *restrict sum_slope) {
    for (int64_t i = 0; i < points; i++) {
        REAL value = 0, older = 0, slope = 0, older_slope = 0;
        UNROLLED (int m = FIELDS - 1; m > 0; m--) {
            const REAL next = amounts[m * points + i] + 2 * x[i] * value - older;
            const REAL next_slope = 2 * value + 2 * x[i] * slope - older_slope;
            older = value, value = next, older_slope = slope, slope = next_slope;
        }
        sum[i] = amounts[i] + x[i] * value - older, sum_slope[i] = value + x[i] * slope - older_slope;
    }
}

/* Multiply `count` waves by K(|G|), in place. They lie at `places` in fields that are `size` waves apart. K is a cubic
 * in the distance beyond the knot of the wave's interval, with axes (interval, power, m, n), and is symmetric. Unless
 * `slopes` is null, it gets theta* dK/d|G| theta. */
void NAME(ksafbb_convolve)(int64_t count, int64_t size, const int32_t *places, const int32_t *intervals, const REAL *beyond,
                           const REAL *cubics, REAL *waves, REAL *slopes) {
    typedef REAL Row __attribute__((vector_size(VECTOR_BYTES < 32 ? 16 : 32), aligned(sizeof(REAL))));
    enum { WIDTH = sizeof(Row) / sizeof(REAL), ROWS = FIELDS / WIDTH, POWER = FIELDS * ROWS };
    for (int64_t i = 0; i < count; i++) {
        const Row *cubic = (const Row *)cubics + intervals[i] * 4 * POWER;
        REAL t = beyond[i], re[FIELDS], im[FIELDS], *at = waves + 2 * places[i], total = 0;
        UNROLLED (int m = 0; m < FIELDS; m++) re[m] = at[2 * m * size], im[m] = at[2 * m * size + 1];
        UNROLLED (int row = 0; row < ROWS; row++) {
            Row real = {0}, imaginary = {0};
            UNROLLED (int m = 0; m < FIELDS; m++) {
                const Row *c = cubic + m * ROWS + row, kernel = c[0] + t * (c[POWER] + t * (c[2 * POWER] + t * c[3 * POWER]));
                real += re[m] * kernel, imaginary += im[m] * kernel;
            }
            UNROLLED (int n = 0; n < WIDTH; n++) at[2 * (row * WIDTH + n) * size] = real[n], at[2 * (row * WIDTH + n) * size + 1] = imaginary[n];
            if (!slopes) continue;
            real = imaginary = (Row){0};
            UNROLLED (int m = 0; m < FIELDS; m++) {
                const Row *c = cubic + m * ROWS + row, slope = c[POWER] + t * (2 * c[2 * POWER] + 3 * t * c[3 * POWER]);
                real += re[m] * slope, imaginary += im[m] * slope;
            }
            UNROLLED (int n = 0; n < WIDTH; n++) total += re[row * WIDTH + n] * real[n] + im[row * WIDTH + n] * imaginary[n];
        }
        if (slopes) slopes[i] = total;
    }
}

#undef REAL
#undef NAME
#endif
