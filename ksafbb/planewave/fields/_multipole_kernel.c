/* Sums over atom-centred multipoles, t_ca(G) = F_c(|G|) |G|^L Y_LM exp(-iG.R_a), times i for an odd channel c.
 * multipoles.py calls them, and does the same in NumPy for a machine without a compiler.
 *
 * A vector holds one number for each of several waves. No table is kept: making the functions anew for each block of
 * waves is quicker than reading them from memory.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <math.h>
#include <string.h>

#include "../../core/kernel.h"

#define PI 3.14159265358979323846
#define POWERS 6 /* of the radial polynomials */
#define DEPTH 8 /* vectors in a block of waves, which fill half of the registers */
#define EACH_VECTOR for (int v = 0; v < DEPTH; v++)

/* (2k)! */
static const double EVEN_FACTORIALS[] = {1, 2, 24, 720, 40320, 3628800, 479001600, 87178291200, 20922789888000, 6402373705728000, 2432902008176640000.0};

typedef struct {
    int64_t waves, atoms, components, channels, even, top; /* the first `even` channels are even, and L <= top */
    int64_t functions, stride;                             /* the stride of `miller` and `field` */
    const int32_t *miller;        /* (3, wave) */
    const double *reciprocal;     /* (vector, xyz) */
    const double *fractions;      /* (atom, 3) */
    const double *step;           /* of |G|, from one piece of the radial functions to the next */
    const void *pieces;           /* (piece, function, power): polynomials */
    const int32_t *radials, *lms; /* of each channel */
    void *amounts;                /* (component, atom, channel) */
    void *field;                  /* (component, wave), complex */
    void *scratch;                /* aligned, for the tables of one block and for a vector beside each amount */
} Job;

const int ksafbb_interface = 2; /* to be raised, here and in multipoles.py, whenever Job changes */

#define REAL float
#define ROUNDER 0x1.8p23f /* adding it leaves no bits for a fraction */
#define SINE_TERMS 6
#define SQRT sqrtf
#define NAME(x) x##_single
#include "_multipole_kernel.c"

#define REAL double
#define ROUNDER 0x1.8p52
#define SINE_TERMS 10
#define SQRT sqrt
#define NAME(x) x##_double
#include "_multipole_kernel.c"

#else

#define LANES ((int)(VECTOR_BYTES / sizeof(REAL)))
#define WAVES (DEPTH * LANES)
#define Vector NAME(Vector)
#define Block NAME(Block)
typedef REAL Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef union {
    Vector vectors[DEPTH];
    REAL at[WAVES];
} Block;

/* Tabulate the solid harmonics, as core/harmonics.py does. `norms` is indexed as they are. */
INLINE void NAME(harmonics)(int top, const REAL *norms, const Block g[3], Block *out) {
    EACH_VECTOR {
        Vector x = g[0].vectors[v], y = g[1].vectors[v], z = g[2].vectors[v], square = x * x + y * y + z * z;
        Vector sine = {0}, cosine = sine + 1; /* the two parts of (x + iy)^m */
        for (int m = 0; m <= top; m++) {
            Vector below = {0}, legendre = below + 1;
            for (int l = m; l <= top; l++) {
                Vector scaled = norms[l * l + l + m] * legendre;
                out[l * l + l - m].vectors[v] = scaled * sine, out[l * l + l + m].vectors[v] = scaled * cosine;
                Vector above = (REAL)(2 * l + 1) * z * legendre - (REAL)((l + m) * (l - m)) * square * below;
                below = legendre, legendre = above;
            }
            Vector turned = x * cosine - y * sine;
            sine = x * sine + y * cosine, cosine = turned;
        }
    }
}

/* The recurrence above leaves out a factor (2m - 1)!! / (l - m)!, which joins the harmonics' norms here. */
static void NAME(find_norms)(int top, REAL *norms) {
    double odd_factorial = 1;
    for (int m = 0; m <= top; odd_factorial *= 2 * m + 1, m++)
        for (int l = m; l <= top; l++)
            norms[l * l + l + m] = odd_factorial * sqrt((m ? 2 : 1) * (2 * l + 1) / (4 * PI * tgamma(l - m + 1) * tgamma(l + m + 1)));
}

/* Interpolate the radial functions, at |G| in `steps`. That is quick if neighbouring waves share their piece. */
INLINE void NAME(interpolate)(const Job *job, const Block *steps, Block *radials) {
    const int64_t functions = job->functions;
    EACH_VECTOR {
        int least = INT32_MAX, most = 0;
        for (int lane = 0; lane < LANES; lane++) {
            const int piece = steps->at[v * LANES + lane];
            least = piece < least ? piece : least, most = piece > most ? piece : most;
        }
        for (int piece = least; piece <= most; piece++) {
            const Vector beyond = steps->vectors[v] - (REAL)piece;
            const __typeof__(beyond < 0) is_done = beyond < 0;
            const REAL *coefficients = (const REAL *)job->pieces + piece * functions * POWERS;
            for (int64_t f = 0; f < functions; f++, coefficients += POWERS) {
                Vector value = coefficients[POWERS - 1] - (Vector){0}, *out = radials[f].vectors + v;
                for (int power = POWERS - 2; power >= 0; power--) value = value * beyond + coefficients[power];
                *out = piece == least ? value : (Vector)((is_done & (__typeof__(is_done))*out) | (~is_done & (__typeof__(is_done))value));
            }
        }
    }
}

/* Fill in the Miller indices of a block, and F |G|^L Y_LM for each channel. The last wave fills the lanes beyond `count`. */
static void NAME(tabulate)(const Job *job, const REAL *norms, int64_t first, int count, Block *restrict miller, Block *restrict table) {
    Block g[3], steps, *harmonics = table + job->channels, *radials = harmonics + (job->top + 1) * (job->top + 1);
    const REAL inverse_step = 1 / *job->step;
    for (int axis = 0; axis < 3; axis++) {
        const int32_t *indices = job->miller + axis * job->stride + first;
        for (int i = 0; i < count; i++) miller[axis].at[i] = indices[i];
        for (int i = count; i < WAVES; i++) miller[axis].at[i] = indices[count - 1];
    }
    for (int xyz = 0; xyz < 3; xyz++) {
        const REAL b1 = job->reciprocal[xyz], b2 = job->reciprocal[3 + xyz], b3 = job->reciprocal[6 + xyz];
        EACH_VECTOR g[xyz].vectors[v] = b1 * miller[0].vectors[v] + b2 * miller[1].vectors[v] + b3 * miller[2].vectors[v];
    }
    for (int i = 0; i < WAVES; i++)
        steps.at[i] = inverse_step * SQRT(g[0].at[i] * g[0].at[i] + g[1].at[i] * g[1].at[i] + g[2].at[i] * g[2].at[i]);
    NAME(interpolate)(job, &steps, radials);
    NAME(harmonics)(job->top, norms, g, harmonics);
    for (int64_t c = 0; c < job->channels; c++)
        EACH_VECTOR table[c].vectors[v] = radials[job->radials[c]].vectors[v] * harmonics[job->lms[c]].vectors[v];
}

/* exp(-iG.R), from Taylor's series of half the angle. */
INLINE void NAME(phases)(const double *fractions, const Block miller[3], Block *cosine, Block *sine) {
    const REAL x = fractions[0], y = fractions[1], z = fractions[2];
    enum { SIDE_BY_SIDE = 4 }; /* series, which hide each other's latency and still fit the registers */
    for (int first = 0; first < DEPTH; first += SIDE_BY_SIDE) {
        Vector half[SIDE_BY_SIDE], square[SIDE_BY_SIDE], even[SIDE_BY_SIDE], odd[SIDE_BY_SIDE];
        for (int i = 0, v = first; i < SIDE_BY_SIDE; i++, v++) {
            const Vector turns = x * miller[0].vectors[v] + y * miller[1].vectors[v] + z * miller[2].vectors[v];
            half[i] = (REAL)PI * (((turns + ROUNDER) - ROUNDER) - turns), square[i] = -half[i] * half[i];
        }
#pragma GCC unroll 16
        for (int k = SINE_TERMS; k >= 0; k--)
            for (int i = 0; i < SIDE_BY_SIDE; i++) {
                const Vector of_cosine = (REAL)(1 / EVEN_FACTORIALS[k]) - (Vector){0};
                const Vector of_sine = (REAL)(1 / EVEN_FACTORIALS[k] / (2 * k + 1)) - (Vector){0};
                even[i] = k == SINE_TERMS ? of_cosine : even[i] * square[i] + of_cosine;
                odd[i] = k >= SINE_TERMS - 1 ? of_sine : odd[i] * square[i] + of_sine;
            }
        for (int i = 0, v = first; i < SIDE_BY_SIDE; i++, v++) {
            const Vector half_sine = odd[i] * half[i], twice = half_sine + half_sine;
            cosine->vectors[v] = 1 - twice * half_sine, sine->vectors[v] = twice * even[i];
        }
    }
}

INLINE Block NAME(combination)(const REAL *amounts, const Block *table, int64_t first, int64_t end) {
    Block sum;
    EACH_VECTOR sum.vectors[v] = (Vector){0};
    for (int64_t c = first; c < end; c++) EACH_VECTOR sum.vectors[v] += amounts[c] * table[c].vectors[v];
    return sum;
}

/* Add sum_ca amount_ca t_ca(G) to the field. */
void NAME(ksafbb_superpose)(const Job *job) {
    Block miller[3], cosine, sine, sums[job->components][2], *table = job->scratch;
    REAL norms[(job->top + 1) * (job->top + 1)];
    NAME(find_norms)(job->top, norms);
    for (int64_t first = 0; first < job->waves; first += WAVES) {
        const int count = job->waves - first < WAVES ? job->waves - first : WAVES;
        NAME(tabulate)(job, norms, first, count, miller, table);
        memset(sums, 0, sizeof sums);
        for (int64_t atom = 0; atom < job->atoms; atom++) {
            NAME(phases)(job->fractions + 3 * atom, miller, &cosine, &sine);
            for (int64_t s = 0; s < job->components; s++) {
                const REAL *amounts = (const REAL *)job->amounts + (s * job->atoms + atom) * job->channels;
                Block part = NAME(combination)(amounts, table, 0, job->even), *re = sums[s], *im = sums[s] + 1;
                EACH_VECTOR re->vectors[v] += part.vectors[v] * cosine.vectors[v], im->vectors[v] += part.vectors[v] * sine.vectors[v];
                if (job->even == job->channels) continue;
                part = NAME(combination)(amounts, table, job->even, job->channels);
                EACH_VECTOR re->vectors[v] -= part.vectors[v] * sine.vectors[v], im->vectors[v] += part.vectors[v] * cosine.vectors[v];
            }
        }
        for (int64_t s = 0; s < job->components; s++) {
            REAL *out = (REAL *)job->field + 2 * (s * job->stride + first);
            for (int i = 0; i < count; i++) out[2 * i] += sums[s][0].at[i], out[2 * i + 1] += sums[s][1].at[i];
        }
    }
}

INLINE void NAME(add_products)(const Block partner, const Block *table, int64_t first, int64_t end, Vector *sums) {
    for (int64_t c = first; c < end; c++) {
        Vector halves[2] = {sums[c], {0}};
        EACH_VECTOR halves[v % 2] += partner.vectors[v] * table[c].vectors[v];
        sums[c] = halves[0] + halves[1];
    }
}

/* Write Re sum_G field(G) t_ca(G) into the amounts. */
void NAME(ksafbb_project)(const Job *job) {
    const int64_t harmonics = (job->top + 1) * (job->top + 1), amounts = job->components * job->atoms * job->channels;
    Block miller[3], cosine, sine, partner, field[job->components][2], *table = job->scratch;
    Vector *sums = (Vector *)(table + job->channels + harmonics + job->functions);
    REAL norms[harmonics];
    NAME(find_norms)(job->top, norms);
    memset(sums, 0, amounts * sizeof(Vector));
    for (int64_t first = 0; first < job->waves; first += WAVES) {
        const int count = job->waves - first < WAVES ? job->waves - first : WAVES;
        NAME(tabulate)(job, norms, first, count, miller, table);
        if (count < WAVES) memset(field, 0, sizeof field);
        for (int64_t s = 0; s < job->components; s++) {
            const REAL *given = (const REAL *)job->field + 2 * (s * job->stride + first);
            for (int i = 0; i < count; i++) field[s][0].at[i] = given[2 * i], field[s][1].at[i] = given[2 * i + 1];
        }
        for (int64_t atom = 0; atom < job->atoms; atom++) {
            NAME(phases)(job->fractions + 3 * atom, miller, &cosine, &sine);
            for (int64_t s = 0; s < job->components; s++) {
                const Vector *re = field[s][0].vectors, *im = field[s][1].vectors;
                Vector *own = sums + (s * job->atoms + atom) * job->channels;
                EACH_VECTOR partner.vectors[v] = re[v] * cosine.vectors[v] - im[v] * sine.vectors[v];
                NAME(add_products)(partner, table, 0, job->even, own);
                if (job->even == job->channels) continue;
                EACH_VECTOR partner.vectors[v] = -(re[v] * sine.vectors[v] + im[v] * cosine.vectors[v]);
                NAME(add_products)(partner, table, job->even, job->channels, own);
            }
        }
    }
    for (int64_t at = 0; at < amounts; at++) {
        double total = 0;
        for (int lane = 0; lane < LANES; lane++) total += sums[at][lane];
        ((REAL *)job->amounts)[at] = total;
    }
}

#undef REAL
#undef ROUNDER
#undef SINE_TERMS
#undef SQRT
#undef NAME
#endif
