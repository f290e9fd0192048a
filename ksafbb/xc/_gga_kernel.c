/* The GGAs of pbe.py, vdw_partners.py and screened_exchange.py, and the scales of vdw_kernels.py. Those files have the
 * same equations in NumPy, with their sources, and compiled.py makes the calls.
 *
 * The C library's log and exp would keep the compiler from vectorising the loops, so series stand in for them. They
 * are good to rounding for the normal, positive numbers and the small exponents that occur here.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <math.h>

#include "../core/kernel.h"

#define R(x) ((REAL)(x))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define BLOCK 128 /* points: several short loops over them keep the processor busier than one long one */
#define EACH_POINT for (int64_t i = 0; i < count; i++)

#define PI 3.14159265358979323846
#define LN2 0.69314718055994530942
#define CBRT2 1.25992104989487316477
#define GAMMA ((1 - LN2) / (PI * PI))
#define SLATER -0.73855876638202240588 /* e_x / n^(1/3) */
#define FERMI 3.09366772628013593097   /* k_F / n^(1/3) */
#define RADIUS 0.62035049089940001667  /* r_s n^(1/3) */
#define GAS (-4 * PI / 3)              /* vdW-DF's q over the energy per electron */
#define SPIN_NORM (2 * CBRT2 - 2)
#define SPIN_CURVATURE (8 / (9 * SPIN_NORM))
#define EMPTY_SPIN_CUBED 8e-15
#define STEEPEST 1e10

/* Perdew and Wang's fits: A, alpha_1, and beta_1 to beta_4. */
static const double UNPOLARISED[] = {0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294};
static const double POLARISED[] = {0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517};
static const double STIFFNESS[] = {0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671};

enum { RATIONAL, REFITTED_PW86, COOPER, CONSISTENT, BECKE_88, BECKE_86 }; /* exchange's factors, as in compiled.py */

/* Both arrays have axes (spin, variable, point), with these strides. The variables are n and its gradient. */
typedef struct {
    int64_t points, spins, spin_stride, stride, result_spin_stride, result_stride;
    const double *parameters;
    const void *variables;
    void *results;
    void *common; /* results that all spins share, with axes (result, point) */
} Job;

const int ksafbb_interface = 3; /* to be raised, here and in compiled.py, whenever Job or the parameters change */

#define REAL float
#define BITS uint32_t
#define MANTISSA 23
#define BIAS 127
#define LOG_TERMS 5
#define EXP_TERMS 7
#define ROOT_STEPS 2
#define LEAST_DENSITY 1e-9
#define LEAST_VDW_DENSITY 1e-9
#define LARGEST_Y 1e6
#define SQRT sqrtf
#define NAME(x) x##_single
#include "_gga_kernel.c"

#define REAL double
#define BITS uint64_t
#define MANTISSA 52
#define BIAS 1023
#define LOG_TERMS 10
#define EXP_TERMS 13
#define ROOT_STEPS 3
#define LEAST_DENSITY 1e-15
#define LEAST_VDW_DENSITY 1e-12
#define LARGEST_Y 1e30
#define SQRT sqrt
#define NAME(x) x##_double
#include "_gga_kernel.c"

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

/* x^(-1/3). A float's bits are nearly its logarithm, which gives a guess within 4%. Each step cubes the error. */
INLINE REAL NAME(inverse_cbrt)(REAL x) {
    REAL root = real_single(0x54a21d2a - (int32_t)((int32_t)bits_single(x) * (1.0f / 3)));
#pragma GCC unroll 4
    for (int step = 0; step < ROOT_STEPS; step++) {
        REAL error = 1 - x * root * (root * root);
        root += root * error * (R(1.0 / 3) + error * (R(2.0 / 9) + error * R(14.0 / 81)));
    }
    return root;
}

/* The electron gas at a block of points. Its correlation energy per electron comes with r_s times its slope by r_s. */
typedef struct {
    REAL density[2][BLOCK], inverse_third[BLOCK];      /* of each spin, and the total's n^(-1/3) */
    REAL share[2][BLOCK], inverse_root[2][BLOCK];      /* 1 +- zeta, and its power -1/3 */
    REAL energy[BLOCK], slope[BLOCK], by_zeta[BLOCK];
} NAME(Gas);

INLINE void NAME(perdew_wang)(const double *p, int64_t count, const REAL *root, REAL *restrict energy, REAL *restrict slope) {
    const REAL two_a = 2 * p[0], alpha = p[1], b1 = two_a * p[2], b2 = two_a * p[3], b3 = two_a * p[4], b4 = two_a * p[5];
    EACH_POINT {
        REAL r = root[i], series = r * (b1 + r * (b2 + r * (b3 + r * b4))); /* r is the root of r_s */
        REAL rise = r * (b1 / 2 + r * (b2 + r * (R(1.5) * b3 + r * (2 * b4))));
        REAL both = 1 / (series * (series + 1)), logarithm = NAME(log1p)(both * (series + 1)), linear = -two_a * alpha * r * r;
        energy[i] = (linear - two_a) * logarithm;
        slope[i] = linear * logarithm - (linear - two_a) * rise * both;
    }
}

/* Fill in the gas from its densities. */
static void NAME(correlate)(int spins, int64_t count, NAME(Gas) *restrict gas) {
    REAL root[BLOCK], polarised[BLOCK], polarised_slope[BLOCK], stiff[BLOCK], stiff_slope[BLOCK];
    EACH_POINT gas->inverse_third[i] = NAME(inverse_cbrt)(gas->density[0][i] + (spins == 2 ? gas->density[1][i] : 0));
    EACH_POINT root[i] = SQRT(R(RADIUS) * gas->inverse_third[i]);
    NAME(perdew_wang)(UNPOLARISED, count, root, gas->energy, gas->slope);
    if (spins == 1) {
        EACH_POINT gas->share[0][i] = gas->inverse_root[0][i] = 1, gas->by_zeta[i] = 0;
        return;
    }
    NAME(perdew_wang)(POLARISED, count, root, polarised, polarised_slope);
    NAME(perdew_wang)(STIFFNESS, count, root, stiff, stiff_slope);
    for (int s = 0; s < 2; s++) EACH_POINT {
        gas->share[s][i] = 2 * gas->density[s][i] / (gas->density[0][i] + gas->density[1][i]);
        gas->inverse_root[s][i] = NAME(inverse_cbrt)(gas->share[s][i]);
    }
    EACH_POINT {
        REAL up = gas->share[0][i] * gas->inverse_root[0][i] * gas->inverse_root[0][i]; /* (1 + zeta)^(1/3) */
        REAL down = gas->share[1][i] * gas->inverse_root[1][i] * gas->inverse_root[1][i];
        REAL f = (gas->share[0][i] * up + gas->share[1][i] * down - 2) * R(1 / SPIN_NORM);
        REAL zeta = gas->share[0][i] - 1, cubed = zeta * zeta * zeta, fourth = cubed * zeta;
        REAL a = stiff[i] * R(-1 / SPIN_CURVATURE), a_slope = stiff_slope[i] * R(-1 / SPIN_CURVATURE);
        REAL excess = polarised[i] - gas->energy[i] - a;
        gas->by_zeta[i] = R(4.0 / 3 / SPIN_NORM) * (up - down) * (a + fourth * excess) + 4 * f * cubed * excess;
        gas->energy[i] += f * (a + fourth * excess);
        gas->slope[i] += f * (a_slope + fourth * (polarised_slope[i] - gas->slope[i] - a_slope));
    }
}

/* Exchange's factor F - 1, and its slope by x = s^2. */
static void NAME(enhance)(int form, REAL mu, REAL kappa, int64_t count, const REAL *x, REAL *restrict excess, REAL *restrict slope) {
    const REAL ratio = mu / kappa;
    if (form == RATIONAL) EACH_POINT {
        REAL inverse = 1 / (1 + ratio * x[i]);
        excess[i] = mu * x[i] * inverse, slope[i] = mu * inverse * inverse;
    }
    if (form == REFITTED_PW86 || form == CONSISTENT) EACH_POINT {
        REAL series = 1 + x[i] * (R(1.851) + x[i] * (R(17.33) + R(0.163) * x[i]));
        REAL factor = NAME(exp)(NAME(log)(series) * R(1.0 / 15));
        excess[i] = factor - 1;
        slope[i] = factor * ((R(1.851 / 15) + x[i] * (R(2 * 17.33 / 15) + R(3 * 0.163 / 15) * x[i])) / series);
    }
    if (form == CONSISTENT) EACH_POINT {
        REAL square = R(0.02178) * x[i] * x[i], cube = square * x[i], falling = 1 / (1 + cube), rising = 1 / (R(1.15) + cube);
        REAL expansion = (1 + mu * x[i]) * falling, share = cube * rising, factor = 1 + excess[i];
        REAL by_cube = 3 * square * rising * (R(1.15) * rising) * factor - 3 * square * falling * expansion;
        excess[i] = expansion - 1 + share * factor, slope[i] = mu * falling + share * slope[i] + by_cube;
    }
    if (form == COOPER) EACH_POINT {
        REAL alpha = R(0.0483), half = NAME(exp)(MAX(-alpha / 2 * x[i], -30)), whole = mu * half * half;
        excess[i] = x[i] * whole + kappa * (1 - half), slope[i] = whole * (1 - alpha * x[i]) + kappa * alpha / 2 * half;
    }
    if (form == BECKE_88) EACH_POINT {
        REAL c = R(2 * CBRT2 * FERMI), y = c * SQRT(x[i]), root = SQRT(1 + y * y);
        REAL growth = ratio / c * y * NAME(log)(y + root), inverse = 1 / (1 + growth);
        excess[i] = mu * x[i] * inverse, slope[i] = mu * inverse * inverse * (1 + growth / 2 - ratio * c / 2 * x[i] / root);
    }
    if (form == BECKE_86) EACH_POINT {
        REAL base = 1 + ratio * x[i], damped = mu * NAME(exp)(R(-0.8) * NAME(log)(base));
        excess[i] = x[i] * damped, slope[i] = damped * (R(0.2) + R(0.8) / base);
    }
}

/* The energy per electron, and the slopes of the energy density by each spin's density, by the square of that spin's
 * gradient, and by the square of the total gradient. */
typedef struct {
    REAL energy[BLOCK], by_n[2][BLOCK], by_own[2][BLOCK], by_whole[BLOCK];
} NAME(Sums);

/* Add one spin's exchange, which is that of an unpolarised gas with twice its density. */
INLINE void NAME(add_exchange)(const double *p, int spins, int s, int64_t count, const NAME(Gas) *gas, const REAL *sigma, NAME(Sums) *restrict sums) {
    const REAL slater = p[3] * SLATER, fading = p[4], reduced = spins * spins / (4 * FERMI * FERMI);
    REAL third[BLOCK], scale[BLOCK], x[BLOCK], excess[BLOCK], slope[BLOCK], by_fade[BLOCK];
    EACH_POINT {
        REAL inverse = gas->inverse_third[i] * gas->inverse_root[s][i], square = inverse * inverse;
        third[i] = spins * gas->density[s][i] * square, scale[i] = square * square, by_fade[i] = 0;
        x[i] = MIN(reduced * (sigma[i] * scale[i]) * scale[i], R(STEEPEST));
    }
    NAME(enhance)(p[0], p[1], p[2], count, x, excess, slope);
    if (fading) EACH_POINT {
        REAL t = MIN(gas->density[s][i] * (spins / fading), 1), fade = t * t * (3 - 2 * t);
        by_fade[i] = 6 * t * t * (1 - t) * excess[i], excess[i] *= fade, slope[i] *= fade;
    }
    EACH_POINT {
        REAL uniform = slater * third[i], factor = 1 + excess[i], rise = x[i] < R(STEEPEST) ? slope[i] : 0;
        sums->energy[i] += gas->share[s][i] * (R(1) / spins) * uniform * factor;
        sums->by_n[s][i] += uniform * (R(4.0 / 3) * factor - R(8.0 / 3) * x[i] * rise + by_fade[i]);
        sums->by_own[s][i] = slater * reduced / spins * scale[i] * rise;
    }
}

/* Start the sums with the gas's correlation, and with PBE's gradient correction H unless beta is zero. */
INLINE void NAME(start_with_correlation)(REAL beta, int spins, int64_t count, const NAME(Gas) *gas, const REAL *sigma, NAME(Sums) *restrict sums) {
    const REAL ratio = beta * R(1 / GAMMA);
    REAL phi[BLOCK], phi_slope[BLOCK], w[BLOCK], argument[BLOCK], h[BLOCK], by_uniform[BLOCK], by_t[BLOCK];
    EACH_POINT phi[i] = spins == 1, phi_slope[i] = h[i] = by_uniform[i] = by_t[i] = sums->by_whole[i] = 0;
    for (int s = 0; beta && spins == 2 && s < 2; s++) EACH_POINT {
        REAL share = gas->share[s][i], cube = share * share * share;
        REAL inverse = NAME(inverse_cbrt)(cube + R(EMPTY_SPIN_CUBED)), softened = 1 / NAME(inverse_cbrt)(inverse);
        phi[i] += share * softened / 2;
        phi_slope[i] += (R(0.5) - s) * softened * (1 - cube * inverse * inverse * inverse * R(1.0 / 3));
    }
    if (beta) {
        EACH_POINT w[i] = NAME(exp)(gas->energy[i] * R(-1 / GAMMA) / (spins == 2 ? phi[i] * phi[i] * phi[i] : 1)) - 1;
        EACH_POINT {
            REAL f = spins == 2 ? phi[i] : 1, inverse_third = gas->inverse_third[i], inverse_n = inverse_third * inverse_third * inverse_third;
            REAL screened = R(PI / (16 * FERMI)) * inverse_n * inverse_third / (f * f);
            REAL y = MIN(ratio * (sigma[i] * screened) * inverse_n / w[i], R(LARGEST_Y)); /* A t^2 */
            REAL rising = y * (1 + y), inverse = 1 / (1 + rising), g = rising * inverse;
            REAL g_slope = (1 + 2 * y) * inverse * inverse, damping = 1 / (1 + w[i] * g);
            REAL steep = R(GAMMA) * f * f * f * g_slope * damping;
            argument[i] = w[i] * g, by_uniform[i] = (w[i] + 1) * (y * g_slope - g) * damping;
            by_t[i] = steep * y * w[i], sums->by_whole[i] = ratio * steep * screened;
        }
        EACH_POINT h[i] = R(GAMMA) * (spins == 2 ? phi[i] * phi[i] * phi[i] : 1) * NAME(log1p)(argument[i]);
    }
    EACH_POINT {
        sums->energy[i] = gas->energy[i] + h[i];
        sums->by_n[0][i] = sums->energy[i] - gas->slope[i] * R(1.0 / 3) * (1 + by_uniform[i]) - R(7.0 / 3) * by_t[i];
    }
    if (spins == 2) EACH_POINT {
        REAL by_phi = beta ? (3 * (h[i] - gas->energy[i] * by_uniform[i]) - 2 * by_t[i]) / phi[i] : 0;
        REAL by_zeta = gas->by_zeta[i] * (1 + by_uniform[i]) + by_phi * phi_slope[i];
        sums->by_n[1][i] = sums->by_n[0][i] - by_zeta * gas->share[0][i];
        sums->by_n[0][i] += by_zeta * gas->share[1][i];
    }
}

/* The parameters are the form of exchange's factor, its mu and kappa, the share of exchange, the density below which
 * its factor fades, beta, and whether gradients count where the total density is negative. The results are the energy
 * density's derivatives by the variables, and the common one is that density. It is odd in the total density. */
INLINE void NAME(gga)(const Job *job, int spins, int64_t first, int64_t count) {
    const int64_t stride = job->stride, other = job->spin_stride;
    const REAL *v = (const REAL *)job->variables + first, of_negative = job->parameters[6];
    REAL sign[BLOCK], gradient_sign[BLOCK], own[2][BLOCK], whole[BLOCK], total[3][BLOCK];
    NAME(Gas) gas;
    NAME(Sums) sums;

    EACH_POINT {
        int is_negative = v[i] + (spins == 2 ? v[other + i] : 0) < 0;
        sign[i] = is_negative ? -1 : 1, gradient_sign[i] = is_negative ? -of_negative : 1;
        for (int s = 0; s < spins; s++) {
            const REAL *at = v + s * other + i, x = at[stride], y = at[2 * stride], z = at[3 * stride];
            gas.density[s][i] = MAX(sign[i] * *at, R(LEAST_DENSITY));
            own[s][i] = (x * x + y * y + z * z) * (sign[i] * gradient_sign[i]);
            total[0][i] = s ? total[0][i] + x : x, total[1][i] = s ? total[1][i] + y : y, total[2][i] = s ? total[2][i] + z : z;
        }
        whole[i] = (total[0][i] * total[0][i] + total[1][i] * total[1][i] + total[2][i] * total[2][i]) * (sign[i] * gradient_sign[i]);
    }
    NAME(correlate)(spins, count, &gas);
    NAME(start_with_correlation)(job->parameters[5], spins, count, &gas, whole, &sums);
    for (int s = 0; s < spins; s++) NAME(add_exchange)(job->parameters, spins, s, count, &gas, own[s], &sums);

    REAL *restrict energy = (REAL *)job->common + first;
    EACH_POINT energy[i] = sums.energy[i] * sign[i] * (MAX(sign[i] * v[i], 0) + (spins == 2 ? MAX(sign[i] * v[other + i], 0) : 0));
    for (int s = 0; s < spins; s++) {
        REAL *out = (REAL *)job->results + s * job->result_spin_stride + first;
        const REAL *n = v + s * other;
        EACH_POINT out[i] = sign[i] * n[i] < 0 ? 0 : sums.by_n[s][i];
        for (int xyz = 0; xyz < 3; xyz++) {
            const REAL *gradient = n + (1 + xyz) * stride;
            out += job->result_stride;
            EACH_POINT out[i] = 2 * gradient_sign[i] * (sums.by_own[s][i] * gradient[i] + sums.by_whole[i] * total[xyz][i]);
        }
    }
}

void NAME(ksafbb_gga)(const Job *job) {
    for (int64_t first = 0; first < job->points; first += BLOCK) {
        if (job->spins == 1) NAME(gga)(job, 1, first, MIN(job->points - first, BLOCK));
        else NAME(gga)(job, 2, first, MIN(job->points - first, BLOCK));
    }
}

/* Split x into the piece of an even axis that holds it, and the fraction of that piece. `axis` is first, step, pieces. */
INLINE void NAME(locate)(const double *axis, int64_t count, REAL *restrict x, int32_t *restrict piece) {
    const REAL first = axis[0], scale = 1 / axis[1], pieces = axis[2];
    EACH_POINT {
        REAL position = MIN(MAX((x[i] - first) * scale, 0), pieces);
        piece[i] = MIN(position, pieces - 1), x[i] = position - piece[i];
    }
}

/* Add short-range exchange's derivatives to the results, and give its energy density as the common one. The parameters
 * are the table's two axes and its scale of s. A cell of the table has axes (power of v, power of u). */
void NAME(ksafbb_screened)(const Job *job, const REAL *table) {
    typedef REAL Cubic __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL))));
    const double *gradients = job->parameters, *densities = gradients + 3;
    const REAL spins = job->spins, reduced = 1 / (2 * FERMI * job->parameters[6]), per_u = 1 / gradients[1], per_v = 1 / densities[1];
    const int64_t stride = job->stride, other = (job->spins - 1) * job->spin_stride, columns = densities[2];
    for (int64_t first = 0; first < job->points; first += BLOCK) {
        const int64_t count = MIN(job->points - first, BLOCK);
        const REAL *up = (const REAL *)job->variables + first;
        REAL *restrict energy = (REAL *)job->common + first;
        REAL sign[BLOCK], uniform[BLOCK], scale[BLOCK], ratio[BLOCK], u[BLOCK], v[BLOCK], factor[BLOCK], by_u[BLOCK], by_v[BLOCK];
        int32_t row[BLOCK], column[BLOCK];
        EACH_POINT sign[i] = up[i] + up[other + i] < 0 ? -1 : 1, energy[i] = 0;
        for (int s = 0; s < job->spins; s++) {
            const REAL *own = up + s * other;
            REAL *restrict out = (REAL *)job->results + s * job->result_spin_stride + first;
            EACH_POINT {
                REAL n = MAX(spins * sign[i] * own[i], R(LEAST_DENSITY)), inverse = NAME(inverse_cbrt)(n), square = inverse * inverse;
                REAL x = own[stride + i], y = own[2 * stride + i], z = own[3 * stride + i];
                uniform[i] = R(SLATER) * n * square, scale[i] = reduced * square * square, v[i] = n;
                ratio[i] = (spins * spins * (x * x + y * y + z * z) * scale[i]) * scale[i];
            }
            EACH_POINT u[i] = NAME(log)(1 + ratio[i]), v[i] = NAME(log)(v[i]);
            NAME(locate)(gradients, count, u, row);
            NAME(locate)(densities, count, v, column);
            EACH_POINT {
                const Cubic *c = (const Cubic *)table + 4 * (row[i] * columns + column[i]);
                const Cubic f = c[0] + v[i] * (c[1] + v[i] * (c[2] + v[i] * c[3])), g = c[1] + 2 * v[i] * (c[2] + R(1.5) * v[i] * c[3]);
                factor[i] = f[0] + u[i] * (f[1] + u[i] * (f[2] + u[i] * f[3]));
                by_v[i] = g[0] + u[i] * (g[1] + u[i] * (g[2] + u[i] * g[3]));
                by_u[i] = f[1] + 2 * u[i] * (f[2] + R(1.5) * u[i] * f[3]);
            }
            EACH_POINT {
                REAL by_ratio = u[i] < 1 ? per_u * by_u[i] / (1 + ratio[i]) : 0, is_held = sign[i] * own[i] >= 0;
                energy[i] += is_held * own[i] * uniform[i] * factor[i];
                out[i] += is_held * uniform[i] * (R(4.0 / 3) * factor[i] + per_v * by_v[i] - R(8.0 / 3) * ratio[i] * by_ratio);
                scale[i] *= 2 * spins * R(SLATER) * reduced * sign[i] * by_ratio;
            }
            for (int xyz = 1; xyz < 4; xyz++) EACH_POINT out[xyz * job->result_stride + i] += scale[i] * own[xyz * stride + i];
        }
    }
}

/* Bend q smoothly to stay below `largest`, and give the slope of that map. */
static void NAME(saturate)(REAL largest, int64_t count, REAL *restrict q, REAL *restrict slope) {
    REAL exponent[BLOCK];
    EACH_POINT {
        REAL ratio = MIN(q[i] * (1 / largest), R(1.6)), square = ratio * ratio, fourth = square * square, sum = 0;
#pragma GCC unroll 16
        for (int power = 12; power > 0; power--) sum = (sum - R(1.0 / power)) * ratio;
        exponent[i] = MAX(sum, -40), slope[i] = sum > -40 ? (1 + ratio) * (1 + square) * (1 + fourth * (1 + fourth)) : 0;
    }
    EACH_POINT {
        REAL rest = NAME(exp)(exponent[i]);
        q[i] = largest * (1 - rest), slope[i] *= rest;
    }
}

/* The weight w with its slope by n, and the scale q with its slopes by each spin's density and squared gradient. */
typedef struct {
    REAL weight[BLOCK], weight_by_n[BLOCK], q[BLOCK], by_n[2][BLOCK], by_sigma[2][BLOCK];
} NAME(Scales);

INLINE void NAME(of_vdw_df)(const Job *job, int spins, int64_t count, const REAL *n, REAL sigma[2][BLOCK], NAME(Scales) *restrict out) {
    const REAL largest = job->parameters[0], gradient_factor = -job->parameters[2] / (36 * FERMI);
    REAL own[2][BLOCK], bend[BLOCK];
    NAME(Gas) gas;
    for (int s = 0; s < spins; s++) EACH_POINT gas.density[s][i] = MAX(n[s * job->spin_stride + i], R(LEAST_VDW_DENSITY));
    NAME(correlate)(spins, count, &gas);
    EACH_POINT out->weight[i] = n[i] + (spins == 2 ? n[job->spin_stride + i] : 0), out->weight_by_n[i] = 1, out->q[i] = 0;
    for (int s = 0; s < spins; s++) { /* exchange's part, k_F (1 - Z s^2 / 9). by_n holds n times the slope for now */
        EACH_POINT {
            REAL inverse = gas.inverse_third[i] * gas.inverse_root[s][i], cube = inverse * inverse * inverse;
            REAL fermi = R(FERMI) * spins * gas.density[s][i] * inverse * inverse;
            out->by_sigma[s][i] = gradient_factor * spins * cube * cube * inverse;
            REAL gradient = out->by_sigma[s][i] * spins * sigma[s][i];
            own[s][i] = fermi + gradient, out->by_n[s][i] = (fermi - 7 * gradient) * R(1.0 / 3), bend[i] = 1;
        }
        if (spins == 2) NAME(saturate)(4 * largest, count, own[s], bend);
        EACH_POINT {
            out->q[i] += gas.share[s][i] * own[s][i] * (R(1) / spins);
            out->by_n[s][i] *= bend[i], out->by_sigma[s][i] *= gas.share[s][i] * bend[i];
        }
    }
    for (int s = 0; s < spins; s++) EACH_POINT {
        REAL by_n = out->by_n[s][i] - R(GAS / 3) * gas.slope[i], inverse = gas.inverse_third[i];
        if (spins == 2) by_n += own[s][i] - out->q[i] + R(GAS) * (1 - 2 * s) * gas.by_zeta[i] * gas.share[1 - s][i];
        out->by_n[s][i] = n[s * job->spin_stride + i] > R(LEAST_VDW_DENSITY) ? by_n * inverse * inverse * inverse : 0;
    }
    EACH_POINT out->q[i] += R(GAS) * gas.energy[i];
}

INLINE void NAME(of_rvv10)(const Job *job, int64_t count, const REAL *density, const REAL *sigma, NAME(Scales) *restrict out) {
    const REAL inverse_kappa = job->parameters[2], c = job->parameters[3], fading = job->parameters[4]; /* at n = 1 */
    EACH_POINT {
        REAL n = MAX(density[i], R(1e-14)), inverse = 1 / n, over_kappa = inverse_kappa * SQRT(NAME(inverse_cbrt)(n));
        REAL steepness = MIN(sigma[i] * inverse * inverse, R(1e6)), gap = c * steepness * steepness, plasma = R(4 * PI / 3) * n;
        REAL omega = SQRT(gap + plasma), factor = over_kappa / omega * inverse;
        REAL fade = n / (n + fading), per_electron = fade * over_kappa * SQRT(over_kappa);
        out->q[i] = omega * over_kappa;
        out->by_n[0][i] = factor * (plasma * R(1.0 / 3) - R(13.0 / 6) * gap);
        out->by_sigma[0][i] = steepness < R(1e6) ? factor * (c * steepness) * inverse : 0;
        out->weight[i] = n * per_electron, out->weight_by_n[i] = per_electron * (R(1.75) - fade);
    }
}

/* The parameters are the largest q, the offset of its map to x, and the kind's own. The results are the slopes of x by
 * n and by sigma, and the common ones are w, its slope by n, and x. */
INLINE void NAME(scales)(const Job *shared_job, int is_rvv10, int spins) {
    const Job own = *shared_job, *job = &own; /* a copy, which no store can alias */
    const REAL largest = job->parameters[0], offset = job->parameters[1], factor = 2 / log(1 + largest / offset);
    for (int64_t first = 0; first < job->points; first += BLOCK) {
        const int64_t count = MIN(job->points - first, BLOCK), stride = job->stride;
        const REAL *n = (const REAL *)job->variables + first;
        REAL sigma[2][BLOCK], stretch[BLOCK], *common = (REAL *)job->common + first;
        NAME(Scales) found;
        for (int s = 0; s < spins; s++) EACH_POINT {
            const REAL *at = n + s * job->spin_stride + i;
            sigma[s][i] = at[stride] * at[stride] + at[2 * stride] * at[2 * stride] + at[3 * stride] * at[3 * stride];
        }
        if (is_rvv10) NAME(of_rvv10)(job, count, n, sigma[0], &found);
        else NAME(of_vdw_df)(job, spins, count, n, sigma, &found);
        NAME(saturate)(largest, count, found.q, stretch);
        EACH_POINT common[i] = found.weight[i];
        EACH_POINT common[job->points + i] = found.weight_by_n[i];
        EACH_POINT {
            common[2 * job->points + i] = factor * NAME(log)((found.q[i] + offset) * (1 / offset)) - 1;
            stretch[i] *= factor / (found.q[i] + offset);
        }
        for (int s = 0; s < spins; s++) {
            REAL *out = (REAL *)job->results + s * job->result_spin_stride + first;
            EACH_POINT out[i] = found.by_n[s][i] * stretch[i];
            EACH_POINT out[job->result_stride + i] = found.by_sigma[s][i] * stretch[i];
        }
    }
}

void NAME(ksafbb_vdw_df)(const Job *job) { job->spins == 1 ? NAME(scales)(job, 0, 1) : NAME(scales)(job, 0, 2); }
void NAME(ksafbb_rvv10)(const Job *job) { NAME(scales)(job, 1, 1); }

#undef REAL
#undef BITS
#undef MANTISSA
#undef BIAS
#undef LOG_TERMS
#undef EXP_TERMS
#undef ROOT_STEPS
#undef LEAST_DENSITY
#undef LEAST_VDW_DENSITY
#undef LARGEST_Y
#undef SQRT
#undef NAME
#endif
