/* The density of orbitals and the action of a local potential, with the Fourier transforms fused. compiled.py calls it,
 * and real_space.py does the same in NumPy for a machine without a compiler.
 *
 * A vector holds one number of several orbitals. Two real orbitals share a complex number, and spinors take two vectors.
 * Only the columns that hold a wave are transformed along the first axis, in the `stage`. Then each plane in turn is
 * transformed along the second axis, on the rows that hold a column, into the `sheet`, and along the third. So no
 * orbital ever stands whole on the mesh. A spin has its own stage, sheet and values, `spin_step` from the other's.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <string.h>

#include "../../core/kernel.h"

typedef struct {
    int64_t columns, column_step, rows, row_step; /* of the stage and of the sheet, without the two further ones of each */
    int64_t spin_step;
    const void *plans[3];
    const int32_t *gather[3], *scatter[3]; /* an absent wave comes from a further column or row, and goes to the last */
    const int64_t *sizes;                  /* (member): the number of waves */
    const int32_t *places;                 /* (member, wave): in the stage */
} Layout;

typedef struct {
    int64_t waves, bands, spins, parts; /* x has axes (member, wave, band, spin, real or imaginary part) */
    int64_t mixes_spins;                /* then the mesh has four fields: up-up, down-down, and the two parts of up-down */
    int64_t count;
    const int64_t *orbitals; /* (count): member * bands + band */
    const void *x;
    const void *weights; /* (member, band), for the density; or null */
    void *mesh;          /* the density to add to, or the potential, with the points in the plans' order */
    void *image;         /* like x */
    void *stage, *sheet, *values, *spare;
} Job;

const int ksafbb_interface = 3; /* to be raised, here and in compiled.py, whenever those two change */

/* Within each `span` lanes of a and b, take every other group of `size` lanes: the first halves, or the second. */
#define HALVES(lane, size, span, second) \
    (((lane) % (span) >= (span) / 2) * LANES + (lane) / (span) * (span) + (2 * ((lane) % ((span) / 2) / (size)) + (second)) * (size) + (lane) % (size)) % (2 * LANES)
#define NEAR (16 / REAL_BYTES) /* lanes: processors shuffle fastest within 16 bytes */
#define NEAR_FIRSTS(lane) HALVES(lane, 1, NEAR, 0)
#define NEAR_SECONDS(lane) HALVES(lane, 1, NEAR, 1)
#define FAR_FIRSTS(lane) HALVES(lane, NEAR, LANES, 0)
#define FAR_SECONDS(lane) HALVES(lane, NEAR, LANES, 1)

#define REAL float
#define REAL_BYTES 4
#define NAME(name) name##_single
#include "_kernel.c"
#define REAL double
#define REAL_BYTES 8
#define NAME(name) name##_double
#include "_kernel.c"

#else

#include "../fields/fourier_passes.h"

/* Add sum_lane weights a b to each of `count` points. With `turn`, i a stands for a. */
INLINE void NAME(add_products)(int turn, const REAL *a, const REAL *b, Vector weights, int64_t count, REAL *mesh) {
    for (int64_t first = 0; first < count; first += LANES) { /* `values` has room beyond its end */
        Vector v[LANES];
        UNROLLED (int i = 0; i < LANES; i++) {
            const Vector left = AT(a, (first + i) * LANES);
            v[i] = weights * (turn ? NAME(times_i)(1, left) : left) * AT(b, (first + i) * LANES);
        }
        UNROLLED (int left = LANES / 2; left; left /= 2) /* add neighbouring lanes, until one vector holds all the sums */
            UNROLLED (int i = 0; i < left; i++) {
                const Vector p = v[2 * i], q = v[2 * i + 1];
                if (left >= LANES / NEAR) v[i] = SHUFFLE(p, q, NEAR_FIRSTS) + SHUFFLE(p, q, NEAR_SECONDS);
                else v[i] = SHUFFLE(p, q, FAR_FIRSTS) + SHUFFLE(p, q, FAR_SECONDS);
            }
        if (first + LANES <= count) AT(mesh, first) += v[0];
        else for (int64_t i = first; i < count; i++) mesh[i] += v[0][i - first];
    }
}

/* Multiply spinors (u, d) by the matrix that has V_uu, V_dd, B_x and B_y, which lie `size` apart. */
INLINE void NAME(multiply_spinors)(REAL *up, REAL *down, int64_t count, const REAL *mesh, int64_t size) {
    for (int64_t i = 0; i < count; i++) {
        const Vector u = AT(up, i * LANES), d = AT(down, i * LANES);
        const REAL x = mesh[2 * size + i], y = mesh[3 * size + i];
        AT(up, i * LANES) = mesh[i] * u + NAME(turned)(x, -y, d);
        AT(down, i * LANES) = mesh[size + i] * d + NAME(turned)(x, y, u);
    }
}

/* Copy `width` real numbers of each wave FORTH from a block of orbitals to the stage, or BACK. */
INLINE void NAME(copy_waves)(int way, int width, REAL *block, int64_t step, int64_t count, const int32_t *places, REAL *stage) {
    for (int64_t wave = 0; wave < count; wave++)
        if (width == LANES && way == FORTH) AT(stage, places[wave]) = AT(block, wave * step);
        else if (width == LANES) AT(block, wave * step) = AT(stage, places[wave]);
        else if (way == FORTH) memcpy(stage + places[wave], block + wave * step, width * sizeof(REAL));
        else memcpy(block + wave * step, stage + places[wave], width * sizeof(REAL));
}

/* Copy one spin of `count` orbitals, which may belong to several members. */
INLINE void NAME(copy_orbitals)(int way, const Layout *layout, const Job *job, const int64_t *orbitals, int64_t count, int64_t spin, REAL *stage) {
    const int64_t bands = job->bands, parts = job->parts, step = bands * job->spins * parts;
    const int is_one_piece = count * parts == LANES && job->spins == 1 && orbitals[count - 1] - orbitals[0] == count - 1 && orbitals[0] % bands + count <= bands;
    for (int64_t i = 0; i < (is_one_piece ? 1 : count); i++) {
        const int64_t member = orbitals[i] / bands, size = layout->sizes[member];
        const int32_t *places = layout->places + member * job->waves;
        REAL *block = (REAL *)(way == FORTH ? job->x : job->image) + member * job->waves * step + (orbitals[i] % bands * job->spins + spin) * parts;
        if (is_one_piece) NAME(copy_waves)(way, LANES, block, step, size, places, stage);
        else if (parts == 2) NAME(copy_waves)(way, 2, block, step, size, places, stage + 2 * i);
        else NAME(copy_waves)(way, 1, block, step, size, places, stage + i);
    }
}

/* Turn the coefficients of cas(Gr) = [(1 - i) exp(iGr) + (1 + i) exp(-iGr)] / 2 into those of exp(iGr), or BACK.
 * Real orbitals are at Gamma, where G -> -G reverses the waves. */
INLINE void NAME(from_hartley)(int way, const Layout *layout, REAL *stage) {
    for (int64_t wave = 0, opposite = layout->sizes[0] - 1; wave < opposite; wave++, opposite--) {
        const Vector a = AT(stage, layout->places[wave]), b = AT(stage, layout->places[opposite]);
        const Vector even = (REAL)0.5 * (a + b), odd = NAME(times_i)(way == FORTH ? -0.5 : 0.5, a - b);
        AT(stage, layout->places[wave]) = even + odd, AT(stage, layout->places[opposite]) = even - odd;
    }
}

/* Transform one spin along the first axis, in place. */
INLINE void NAME(first_axis)(int way, const Layout *layout, const Job *job, int64_t spin) {
    REAL *stage = (REAL *)job->stage + spin * layout->spin_step;
    const Lines columns = {stage, layout->column_step, 0, layout->gather[0], layout->scatter[0]};
    NAME(transform)(way, layout->plans[0], &columns, layout->columns, stage, layout->column_step, job->spare);
}

/* Transform one spin along the second axis, between a plane of the stage and the sheet. */
INLINE void NAME(second_axis)(int way, const Layout *layout, const Job *job, int64_t spin, int64_t plane) {
    const Plan *plan = layout->plans[1];
    const int64_t shift = spin * layout->spin_step;
    const Lines rows = {(REAL *)job->stage + shift + plane * LANES, 0, plan->points, layout->gather[1], layout->scatter[1]};
    NAME(transform)(way, plan, &rows, layout->rows, (REAL *)job->sheet + shift, layout->row_step, job->spare);
}

/* Transform one spin along the third axis, on `count` lines of the sheet. */
INLINE void NAME(third_axis)(int way, const Layout *layout, const Job *job, int64_t spin, int64_t line, int64_t count, REAL *values) {
    const Plan *plan = layout->plans[2];
    const Lines lines = {(REAL *)job->sheet + spin * layout->spin_step + line * LANES, LANES, 0, layout->gather[2], layout->scatter[2]};
    NAME(transform)(way, plan, &lines, count, values, plan->points * (way == MULTIPLY ? 1 : LANES), job->spare);
}

/* Add the sheets' density to a plane of the mesh, or multiply them by its potential. The mesh has `size` points. */
INLINE void NAME(use_plane)(const Layout *layout, const Job *job, Vector weights, REAL *mesh, int64_t size) {
    const Plan *second = layout->plans[1], *third = layout->plans[2];
    REAL *up = job->values, *down = up + layout->spin_step;
    if (!job->weights && !job->mixes_spins) {
        for (int64_t spin = 0; spin < job->spins; spin++) NAME(third_axis)(MULTIPLY, layout, job, spin, 0, second->points, mesh);
        return;
    }
    for (int64_t line = 0, bundle = bundle_of(third); line < second->points; line += bundle, mesh += bundle * third->points) {
        const int64_t lines = least(bundle, second->points - line), points = lines * third->points;
        for (int64_t spin = 0; spin < job->spins; spin++) {
            REAL *values = spin ? down : up;
            NAME(third_axis)(FORTH, layout, job, spin, line, lines, values);
            if (job->weights) NAME(add_products)(0, values, values, weights, points, mesh + job->mixes_spins * spin * size);
        }
        if (job->weights && job->mixes_spins) { /* the two parts of u* d */
            NAME(add_products)(0, up, down, weights, points, mesh + 2 * size);
            NAME(add_products)(1, up, down, weights, points, mesh + 3 * size);
        } else if (job->mixes_spins) {
            NAME(multiply_spinors)(up, down, points, mesh, size);
            for (int64_t spin = 0; spin < 2; spin++) NAME(third_axis)(BACK, layout, job, spin, line, lines, spin ? down : up);
        }
    }
}

void NAME(ksafbb_transform)(const Layout *layout, const Job *job) {
    const Plan *first = layout->plans[0], *second = layout->plans[1], *third = layout->plans[2];
    const int64_t area = second->points * third->points, together = LANES / job->parts;
    for (int64_t done = 0; done < job->count; done += together) {
        const int64_t *orbitals = job->orbitals + done, count = least(together, job->count - done);
        Vector weights = {0};
        for (int64_t lane = 0; job->weights && lane < count * job->parts; lane++) weights[lane] = ((const REAL *)job->weights)[orbitals[lane / job->parts]];
        for (int64_t spin = 0; spin < job->spins; spin++) {
            REAL *stage = (REAL *)job->stage + spin * layout->spin_step, *sheet = (REAL *)job->sheet + spin * layout->spin_step;
            memset(stage, 0, (layout->columns + 1) * layout->column_step * sizeof(REAL));
            memset(sheet + layout->rows * layout->row_step, 0, layout->row_step * sizeof(REAL));
            NAME(copy_orbitals)(FORTH, layout, job, orbitals, count, spin, stage);
            if (job->parts == 1) NAME(from_hartley)(FORTH, layout, stage);
            NAME(first_axis)(FORTH, layout, job, spin);
        }
        for (int64_t plane = 0; plane < first->points; plane++) {
            for (int64_t spin = 0; spin < job->spins; spin++) NAME(second_axis)(FORTH, layout, job, spin, plane);
            NAME(use_plane)(layout, job, weights, (REAL *)job->mesh + plane * area, first->points * area);
            for (int64_t spin = 0; !job->weights && spin < job->spins; spin++) NAME(second_axis)(BACK, layout, job, spin, plane);
        }
        for (int64_t spin = 0; !job->weights && spin < job->spins; spin++) {
            REAL *stage = (REAL *)job->stage + spin * layout->spin_step;
            NAME(first_axis)(BACK, layout, job, spin);
            if (job->parts == 1) NAME(from_hartley)(BACK, layout, stage);
            NAME(copy_orbitals)(BACK, layout, job, orbitals, count, spin, stage);
        }
    }
}

#undef REAL
#undef REAL_BYTES
#undef NAME
#endif
