/* Computes the form factors of atom-centred functions, and the derivatives of their products with orbitals.
 *
 * A function's conjugate at q = k + G is scale i^l F(q^2) Y_lm(q) exp(i q.R), where Y_lm is a real solid harmonic.
 * atom_centred.py has the same in NumPy. The plane waves are taken in blocks, whose loops the compiler vectorises.
 */

#include <math.h>
#include <string.h>

#include "../../core/kernel.h"

const int ksafbb_interface = 1;

enum { BLOCK = 128, TOP = 4, HARMONICS = (TOP + 1) * (TOP + 1) };

/* One group of functions on some rows of a stack. compiled_functions.py fills it. */
typedef struct {
    int64_t members, width;  /* of the padded spheres */
    int64_t first, rows;     /* the rows to do */
    int64_t shells, top;     /* the number of radial functions, and their highest l */
    int64_t atoms;           /* of the group */
    int64_t real;            /* whether the plane waves are Hartley's cas(G.r) */
    const int32_t *miller;   /* (member, width, axis) */
    const int64_t *sizes;    /* (member): the rows beyond are padding */
    const double *kpoints;   /* (member, axis) */
    const double *reciprocal; /* (axis, xyz) */
    const int64_t *ls;       /* (shell) */
    const double *radials;   /* (shell, member, row): F */
} Functions;

/* exp(i q.R) is a product of one factor for each Miller index, and one for the k-point. All are complex. */
typedef struct {
    int64_t low[3];          /* the least Miller index */
    int64_t all_atoms;
    const double *tables[3]; /* (index - low, all atoms) */
    const double *offsets;   /* (member, all atoms) */
    const int64_t *atoms;    /* the places of the group's atoms among all */
} Phases;

typedef struct {
    int count;
    const int32_t *miller;
    double q[3][BLOCK];
    double harmonics[HARMONICS][BLOCK]; /* (l, m) stands at l^2 + l + m. They are zero on padded rows */
} Block;

#define EACH_ROW for (int g = 0; g < count; g++)

/* Y_lm = norm_lm P_lm(z, q^2) times the real or the imaginary part of (x + iy)^m, with P_lm by its recurrence in l. */
static void solid_harmonics(Block *restrict block, int top, const double *present) {
    const int count = block->count;
    const double *x = block->q[0], *y = block->q[1], *z = block->q[2];
    double squares[BLOCK], cosine[BLOCK], sine[BLOCK], legendre[BLOCK], below[BLOCK], start = 1.0;
    EACH_ROW squares[g] = x[g] * x[g] + y[g] * y[g] + z[g] * z[g], cosine[g] = present[g], sine[g] = 0.0;
    for (int m = 0; m <= top; start *= 2 * m + 1, m++) {
        EACH_ROW legendre[g] = start, below[g] = 0.0;
        for (int l = m; l <= top; l++) {
            if (l > m) {
                const double a = (2.0 * l - 1) / (l - m), b = (l + m - 1.0) / (l - m);
                EACH_ROW {
                    const double next = a * z[g] * legendre[g] - b * squares[g] * below[g];
                    below[g] = legendre[g], legendre[g] = next;
                }
            }
            double norm = (m ? 2 : 1) * (2 * l + 1) / (4 * M_PI);
            for (int factor = l - m + 1; factor <= l + m; factor++) norm /= factor;
            norm = sqrt(norm);
            EACH_ROW block->harmonics[l * l + l - m][g] = norm * legendre[g] * sine[g];
            EACH_ROW block->harmonics[l * l + l + m][g] = norm * legendre[g] * cosine[g];
        }
        EACH_ROW {
            const double next = x[g] * cosine[g] - y[g] * sine[g];
            sine[g] = x[g] * sine[g] + y[g] * cosine[g], cosine[g] = next;
        }
    }
}

/* Fill a block with the wave vectors and the harmonics of a member's rows from `row` on. */
static void open_block(const Functions *job, int64_t member, int64_t row, Block *restrict block) {
    const int count = block->count = job->rows - row < BLOCK ? job->rows - row : BLOCK;
    const int32_t *miller = block->miller = job->miller + 3 * (member * job->width + job->first + row);
    const double *k = job->kpoints + 3 * member, *b = job->reciprocal;
    double present[BLOCK];
    EACH_ROW {
        const double h0 = miller[3 * g] + k[0], h1 = miller[3 * g + 1] + k[1], h2 = miller[3 * g + 2] + k[2];
        for (int xyz = 0; xyz < 3; xyz++) block->q[xyz][g] = h0 * b[xyz] + h1 * b[3 + xyz] + h2 * b[6 + xyz];
    }
    EACH_ROW present[g] = job->first + row + g < job->sizes[member];
    solid_harmonics(block, job->top, present);
}

static int64_t count_functions(const Functions *job) {
    int64_t functions = 0;
    for (int64_t shell = 0; shell < job->shells; shell++) functions += 2 * job->ls[shell] + 1;
    return functions;
}

/* Write scale F Y_lm. Axes of `out`: (member, function, row). */
void ksafbb_forms(const Functions *job, double scale, double *out) {
    const int64_t functions = count_functions(job);
    Block block;
    for (int64_t member = 0; member < job->members; member++)
        for (int64_t row = 0; row < job->rows; row += BLOCK) {
            open_block(job, member, row, &block);
            const int count = block.count;
            double *form = out + member * functions * job->rows + row;
            for (int64_t shell = 0; shell < job->shells; shell++) {
                const double *radial = job->radials + (shell * job->members + member) * job->rows + row;
                const int l = job->ls[shell];
                for (int lm = l * l; lm < (l + 1) * (l + 1); lm++, form += job->rows)
                    EACH_ROW form[g] = scale * radial[g] * block.harmonics[lm][g];
            }
        }
}

typedef struct {
    double re, im;
} Complex;

INLINE Complex times(Complex a, Complex b) { return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

/* Write exp(i q.R) for one of the group's atoms. For Hartley's waves multiply by 1 - i: cas(x) = Re (1 - i) exp(ix). */
static void phases_of(const Phases *phases, int64_t member, int64_t atom, int real, const Block *block,
                      double *restrict re, double *restrict im) {
    const int64_t place = phases->atoms[atom], stride = phases->all_atoms;
    const Complex offset = times(((const Complex *)phases->offsets)[member * stride + place], (Complex){1.0, -real});
    const int count = block->count;
    EACH_ROW {
        Complex phase = offset;
        for (int axis = 0; axis < 3; axis++) {
            const int64_t index = block->miller[3 * g + axis] - phases->low[axis];
            phase = times(phase, ((const Complex *)phases->tables[axis])[index * stride + place]);
        }
        re[g] = phase.re, im[g] = phase.im;
    }
}

/* Add the sum of weights q over the block to a vector. */
INLINE void add_moment(const Block *block, const double *weights, double *vector) {
    const int count = block->count;
    double x = 0.0, y = 0.0, z = 0.0;
    EACH_ROW x += weights[g] * block->q[0][g], y += weights[g] * block->q[1][g], z += weights[g] * block->q[2][g];
    vector[0] += x, vector[1] += y, vector[2] += z;
}

/* Add the block's part of the strain derivative. `by_form` is dE/d(F Y_lm), with axes (function, BLOCK).
 *
 * A strain takes q to (1 - strain) q, and changes the 1 / sqrt(volume) in the scale. So the derivative is
 * -sum (dE/dq_i) q_j - E delta_ij / 2, where d(F Y)/dq = 2 F' Y q + F dY/dq.
 */
static void add_strain(const Functions *job, const Block *block, const double *radial, const double *slope,
                       const double *lowering, const double *by_form, double *strain) {
    const int count = block->count, all = (job->top + 1) * (job->top + 1);
    const int64_t next_shell = job->members * job->rows;
    double by_harmonic[HARMONICS][BLOCK], stretch[BLOCK] = {0}, energy[BLOCK] = {0}, total = 0.0;
    memset(by_harmonic, 0, all * sizeof *by_harmonic);
    for (int64_t shell = 0; shell < job->shells; shell++, radial += next_shell, slope += next_shell) {
        const int l = job->ls[shell];
        for (int lm = l * l; lm < (l + 1) * (l + 1); lm++, by_form += BLOCK)
            EACH_ROW {
                by_harmonic[lm][g] += by_form[g] * radial[g];
                stretch[g] += 2 * by_form[g] * slope[g] * block->harmonics[lm][g];
                energy[g] += by_form[g] * radial[g] * block->harmonics[lm][g];
            }
    }
    EACH_ROW total += energy[g];
    for (int xyz = 0; xyz < 3; xyz++) {
        double descent[BLOCK]; /* -dE/dq */
        EACH_ROW descent[g] = -stretch[g] * block->q[xyz][g];
        for (int lm = 1; lm < all; lm++)
            for (int lower = 0; lower < lm; lower++) {
                const double weight = lowering[(xyz * all + lm) * all + lower];
                if (weight) EACH_ROW descent[g] -= weight * by_harmonic[lm][g] * block->harmonics[lower][g];
            }
        add_moment(block, descent, strain + 3 * xyz);
        strain[4 * xyz] -= total / 2;
    }
}

/* Differentiate E = Re sum(bras partners), without the scale, and add to `by_position` (atom, xyz) and `strain` (3, 3).
 *
 * partners: doubles, real or complex, with axes (member, atom, function, row). Members lie `next_member` numbers apart.
 * slopes: dF/d(q^2) laid out as the radials, or null to leave out the strain.
 * lowering: dY_lm/dq as a combination of the harmonics of l - 1. Axes: (xyz, lm, lm).
 * by_form: room for (function, BLOCK).
 */
void ksafbb_derivatives(const Functions *job, const Phases *phases, const double *partners, int64_t next_member,
                        const double *slopes, const double *lowering, double *restrict by_form, double *by_position,
                        double *strain) {
    const int64_t functions = count_functions(job), parts = job->real ? 1 : 2, next_shell = job->members * job->rows;
    Block block;
    for (int64_t member = 0; member < job->members; member++)
        for (int64_t row = 0; row < job->rows; row += BLOCK) {
            open_block(job, member, row, &block);
            const int count = block.count;
            const double *radials = job->radials + member * job->rows + row;
            const double *partner = partners + parts * (member * next_member + row);
            memset(by_form, 0, functions * BLOCK * sizeof *by_form);
            for (int64_t atom = 0; atom < job->atoms; atom++) {
                double phase[2][BLOCK], pull[BLOCK] = {0}, *own = by_form;
                phases_of(phases, member, atom, job->real, &block, phase[0], phase[1]);
                for (int64_t shell = 0; shell < job->shells; shell++) {
                    const int l = job->ls[shell];
                    const double *radial = radials + shell * next_shell;
                    /* i^l phase = (re_sign re) + i (im_sign im), where odd l exchanges the two parts */
                    const double *re = phase[l % 2], *im = phase[1 - l % 2];
                    const double re_sign = (l + 1) & 2 ? -1.0 : 1.0, im_sign = l & 2 ? -1.0 : 1.0;
                    for (int lm = l * l; lm < (l + 1) * (l + 1); lm++, own += BLOCK, partner += parts * job->rows) {
                        const double *harmonic = block.harmonics[lm];
                        if (job->real)
                            EACH_ROW {
                                own[g] += re_sign * re[g] * partner[g];
                                pull[g] -= im_sign * im[g] * partner[g] * radial[g] * harmonic[g];
                            }
                        else
                            EACH_ROW {
                                const Complex product = times((Complex){re_sign * re[g], im_sign * im[g]},
                                                              (Complex){partner[2 * g], partner[2 * g + 1]});
                                own[g] += product.re;
                                pull[g] -= product.im * radial[g] * harmonic[g];
                            }
                    }
                }
                add_moment(&block, pull, by_position + 3 * phases->atoms[atom]); /* d exp(i q.R) / dR = i q exp(i q.R) */
            }
            if (slopes) add_strain(job, &block, radials, slopes + member * job->rows + row, lowering, by_form, strain);
        }
}
