/* PBE without spin, in one pass over the points. pbe.py calls it, and has the same equations in NumPy.
 *
 * The C library's log and exp would keep the compiler from vectorising the loops, so series stand in for them. They
 * are good to rounding for the normal, positive numbers and the small exponents that occur here.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "../core/kernel.h"

#define R(x) ((REAL)(x))
#define BLOCK 128 /* points: several short loops over them keep the processor busier than one long one */

#define PI 3.14159265358979323846
#define LN2 0.69314718055994530942
#define KAPPA 0.804
#define GAMMA ((1 - LN2) / (PI * PI))
#define SLATER -0.73855876638202240588 /* e_x / n^(1/3) */
#define FERMI 3.09366772628013593097   /* k_F / n^(1/3) */
#define RADIUS 0.62035049089940001667  /* r_s n^(1/3) */

typedef struct {
    int64_t points, stride, derivative_stride; /* the strides lead from one variable to the next */
    const double *parameters;                  /* mu, beta, the share of exact exchange, and Perdew and Wang's six */
    const void *variables;                     /* (n and its gradient, point) */
    void *derivatives;                         /* of the energy density, likewise */
    void *energy;                              /* density */
} Job;

const int ksafbb_interface = 1; /* to be raised, here and in pbe.py, whenever Job changes */

#define REAL float
#define BITS uint32_t
#define MANTISSA 23
#define BIAS 127
#define LOG_TERMS 5
#define EXP_TERMS 7
#define LEAST_DENSITY 1e-9
#define LARGEST_Y 1e6
#define SQRT sqrtf
#define NAME(x) x##_single
#include "_pbe_kernel.c"

#define REAL double
#define BITS uint64_t
#define MANTISSA 52
#define BIAS 1023
#define LOG_TERMS 10
#define EXP_TERMS 13
#define LEAST_DENSITY 1e-15
#define LARGEST_Y 1e30
#define SQRT sqrt
#define NAME(x) x##_double
#include "_pbe_kernel.c"

#else

INLINE BITS NAME(bits)(REAL x) { return (union { REAL real; BITS bits; }){.real = x}.bits; }
INLINE REAL NAME(real)(BITS x) { return (union { REAL real; BITS bits; }){.bits = x}.real; }

/* x = 2^e m with m between sqrt(1/2) and sqrt(2), and log m = 2 artanh((m - 1) / (m + 1)). */
INLINE REAL NAME(log)(REAL x) {
    const BITS unit = (BITS)1 << MANTISSA, low = NAME(bits)(R(0.70710678118654752));
    BITS shifted = NAME(bits)(x) + (NAME(bits)(1) - low);
    REAL e = NAME(real)(shifted >> MANTISSA | NAME(bits)(R(unit))) - R(unit + BIAS);
    REAL m = NAME(real)((shifted & (unit - 1)) + low), s = (m - 1) / (m + 1), series = 0;
#pragma GCC unroll 16
    for (int k = LOG_TERMS - 1; k >= 0; k--) series = series * (s * s) + R(2.0 / (2 * k + 1));
    return e * R(LN2) + s * series;
}

INLINE REAL NAME(log1p)(REAL x) {
    REAL sum = 1 + x;
    return NAME(log)(sum) + (x - (sum - 1)) / sum;
}

/* exp x = 2^k exp(x - k log 2). Adding `whole` rounds k, and leaves it in the lowest bits. */
INLINE REAL NAME(exp)(REAL x) {
    const REAL whole = R((BITS)3 << (MANTISSA - 1));
    REAL k = x * R(1 / LN2) + whole, rest = x - (k - whole) * R(LN2), series = 1;
#pragma GCC unroll 16
    for (int order = EXP_TERMS; order > 0; order--) series = 1 + rest * R(1.0 / order) * series;
    return NAME(real)(NAME(bits)(series) + (NAME(bits)(k) << MANTISSA));
}

INLINE void NAME(block)(const Job *job, int64_t first, int64_t count) {
    const double *p = job->parameters, mu = p[0], a = p[3];
    const REAL ratio = p[1] / GAMMA, slater = (1 - p[2]) * SLATER, reduced = mu / (4 * FERMI * FERMI);
    const REAL two_a = 2 * a, alpha = p[4], b1 = 2 * a * p[5], b2 = 2 * a * p[6], b3 = 2 * a * p[7], b4 = 2 * a * p[8];
    const REAL *signed_n = (const REAL *)job->variables + first;
    const REAL *gx = signed_n + job->stride, *gy = gx + job->stride, *gz = gy + job->stride;
    REAL *derivatives = (REAL *)job->derivatives + first, *energy = (REAL *)job->energy + first;
    REAL n[BLOCK], third[BLOCK], uniform[BLOCK], slope[BLOCK], w[BLOCK];
    REAL argument[BLOCK], per_electron[BLOCK], by_n[BLOCK], by_sigma[BLOCK];

    for (int64_t i = 0; i < count; i++) {
        REAL size = signed_n[i] < 0 ? -signed_n[i] : signed_n[i];
        n[i] = size < R(LEAST_DENSITY) ? R(LEAST_DENSITY) : size;
        third[i] = NAME(log)(n[i]) * R(1.0 / 3);
    }
    for (int64_t i = 0; i < count; i++) third[i] = NAME(exp)(third[i]);
    for (int64_t i = 0; i < count; i++) { /* the electron gas's correlation, and r_s times its slope by r_s */
        REAL radius = R(RADIUS) / third[i], root = SQRT(radius);
        REAL series = root * (b1 + root * (b2 + root * (b3 + root * b4)));
        REAL rise = root * (b1 / 2 + root * (b2 + root * (R(1.5) * b3 + root * (2 * b4))));
        REAL inverse = 1 / series, logarithm = NAME(log1p)(inverse), linear = -two_a * alpha * radius;
        uniform[i] = (linear - two_a) * logarithm;
        slope[i] = linear * logarithm - (linear - two_a) * (rise * inverse) / (series + 1);
    }
    for (int64_t i = 0; i < count; i++) w[i] = NAME(exp)(uniform[i] * R(-1 / GAMMA)) - 1;
    for (int64_t i = 0; i < count; i++) {
        REAL sigma = gx[i] * gx[i] + gy[i] * gy[i] + gz[i] * gz[i], scale = 1 / (n[i] * third[i]);
        REAL x = reduced * R(1 / KAPPA) * (sigma * scale) * scale, saturation = 1 / (1 + x); /* x = mu s^2 / kappa */
        REAL local = slater * third[i], exchange = local * (R(1 + KAPPA) - R(KAPPA) * saturation);
        REAL square = saturation * saturation, screened = R(PI / (16 * FERMI)) * scale;
        REAL y = ratio * (sigma * screened) / (n[i] * w[i]); /* A t^2 */
        y = y > R(LARGEST_Y) ? R(LARGEST_Y) : y;
        REAL rising = y * (1 + y), inverse = 1 / (1 + rising), g = rising * inverse;
        REAL g_slope = (1 + 2 * y) * inverse * inverse, damping = 1 / (1 + w[i] * g);
        REAL by_t = R(GAMMA) * g_slope * damping, by_uniform = (w[i] + 1) * (y * g_slope - g) * damping;
        argument[i] = w[i] * g;
        per_electron[i] = exchange + uniform[i];
        by_n[i] = R(4.0 / 3) * exchange - R(8.0 / 3 * KAPPA) * local * (x * square) + uniform[i] -
                  slope[i] * R(1.0 / 3) * (1 + by_uniform) - R(7.0 / 3) * by_t * y * w[i];
        by_sigma[i] = slater * reduced * scale * square + ratio * by_t * screened;
    }
    for (int64_t i = 0; i < count; i++) { /* e is odd in n */
        REAL h = R(GAMMA) * NAME(log1p)(argument[i]);
        per_electron[i] = (per_electron[i] + h) * signed_n[i];
        by_n[i] += h;
        by_sigma[i] *= signed_n[i] < 0 ? -2 : 2;
    }
    memcpy(energy, per_electron, count * sizeof(REAL));
    memcpy(derivatives, by_n, count * sizeof(REAL));
    for (int xyz = 1; xyz < 4; xyz++)
        for (int64_t i = 0; i < count; i++)
            derivatives[xyz * job->derivative_stride + i] = by_sigma[i] * signed_n[xyz * job->stride + i];
}

void NAME(ksafbb_pbe)(const Job *job) {
    for (int64_t first = 0; first < job->points; first += BLOCK)
        NAME(block)(job, first, job->points - first < BLOCK ? job->points - first : BLOCK);
}

#undef REAL
#undef BITS
#undef MANTISSA
#undef BIAS
#undef LOG_TERMS
#undef EXP_TERMS
#undef LEAST_DENSITY
#undef LARGEST_Y
#undef SQRT
#undef NAME
#endif
